/* Lies between the interposer and both the C library and the driver. Once the file `armed`
 * exists, it says what the main thread does, and holds that up after each ring. */
#include "common.h"
#include <sys/syscall.h>

static int is_watched(void)
{
    return gettid() == getpid() && !access("armed", F_OK);
}

ssize_t write(int descriptor, const void *bytes, size_t count)
{
    char line[16];
    ssize_t written = syscall(SYS_write, descriptor, bytes, count);
    if (descriptor > 2 && count == sizeof(uint64_t) && is_watched())
        MUST(puts("ring") < 0 || fflush(stdout) || !fgets(line, sizeof line, stdin));
    return written;
}

CUresult cuLaunchKernel(CUfunction kernel, unsigned a, unsigned b, unsigned c, unsigned d, unsigned e, unsigned f,
                        unsigned shared, CUstream stream, void **parameters, void **extra)
{
    MUST(is_watched() && (puts("launch") < 0 || fflush(stdout)));
    return cuLaunchKernelEx(&(CUlaunchConfig){a, b, c, d, e, f, shared, stream, NULL, 0}, kernel, parameters, extra);
}
