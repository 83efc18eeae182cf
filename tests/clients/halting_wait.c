/* Lies between the interposer and the driver. It holds up the first thread that has put a host
 * function into a stream. That makes the file `halted`, and goes on when the file has gone or
 * when a real-time thread has lent it its priority. */
#include "common.h"
#include <fcntl.h>

static void call(CUstream, CUresult, void *function) { ((CUhostFn)function)(NULL); }

static int is_real_time(void)
{
    int priority;
    FILE *stat = fopen("/proc/thread-self/stat", "r");
    MUST(!stat || fscanf(stat, "%*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %d", &priority) != 1);
    fclose(stat);
    return priority < 0;
}

CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void *)
{
    static int calls;
    CUresult result = cuStreamAddCallback(stream, call, function, 0);
    if (calls++ == 0) {
        MUST(close(creat("halted", 0644)));
        while (!access("halted", F_OK) && !is_real_time())
            ;
        unlink("halted");
    }
    return result;
}
