/* heir PID COMMAND... starts a child with this pid, which prints it. After a line
 * of input, the child runs the command. */
#define _GNU_SOURCE
#include <linux/sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int, char **arguments)
{
    pid_t wanted = atoi(arguments[1]);
    struct clone_args how = {.exit_signal = SIGCHLD, .set_tid = (uintptr_t)&wanted, .set_tid_size = 1};
    long child = syscall(SYS_clone3, &how, sizeof how);
    if (child < 0)
        return perror("clone3"), 1;
    if (child > 0)
        return wait(NULL) < 0;
    char line[16];
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    return read(STDIN_FILENO, line, sizeof line) <= 0 || execv(arguments[2], arguments + 2);
}
