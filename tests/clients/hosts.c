/* Programs that a careless interposer would harm. The first argument names one. */
#include "common.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#ifdef CONSTRUCTOR
void in_constructor(void);
__attribute__((constructor)) static void start(void) { in_constructor(); }
#else
static CUcontext primary;
static CUfunction kernel;
static sem_t entered, released;

static void start(void)
{
    primary = start_cuda();
    kernel = load_kernel("spin");
}

static void meet(void)
{
    char line[16];
    puts("0");
    MUST(!fgets(line, sizeof line, stdin));
}

static CUstream new_stream(int flags)
{
    CUstream stream;
    MUST(cuStreamCreate(&stream, flags));
    return stream;
}

static void in_thread(void *(*work)(void *), void *argument)
{
    pthread_t thread;
    MUST(pthread_create(&thread, NULL, work, argument) || pthread_join(thread, NULL));
}

#define FORBID(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)

/* As under systemd's `SystemCallFilter=~@resources`. */
static void confined(void)
{
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        FORBID(sched_setscheduler), FORBID(sched_setparam), FORBID(sched_setattr), FORBID(sched_setaffinity),
        FORBID(setpriority),        FORBID(setrlimit),      FORBID(ioprio_set),    FORBID(set_mempolicy),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof code / sizeof *code, code};
    MUST(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter));
    start();
    meet();
    MUST(spin(kernel, NULL, 5) || cuCtxSynchronize());
}

static void *start_and_launch(void *milliseconds)
{
    start();
    MUST(spin(kernel, NULL, (intptr_t)milliseconds));
    return NULL;
}

static void *outlive_main(void *)
{
    meet();
    return NULL;
}

/* The last thread never uses CUDA, and the process ends with it. */
static void end_with_last_thread(intptr_t milliseconds)
{
    pthread_t thread;
    in_thread(start_and_launch, (void *)milliseconds);
    MUST(pthread_create(&thread, NULL, outlive_main, NULL));
    pthread_exit(NULL);
}

static void ends_idle(void) { end_with_last_thread(1); }
static void ends_busy(void) { end_with_last_thread(600000); }

static void ends_in_main(void)
{
    start();
    meet();
    pthread_exit(NULL);
}

void in_constructor(void)
{
    sem_post(&entered);
    sem_wait(&released);
    MUST(cuInit(0));
}

static void *load_module(void *) { return dlopen("libconstructs.so", RTLD_NOW); }

/* CUDA starts while another thread has the loader's lock. */
static void starts_beside_constructor(void)
{
    pthread_t thread;
    void *module;
    alarm(20);
    MUST(pthread_create(&thread, NULL, load_module, NULL));
    sem_wait(&entered);
    MUST(cuInit(0) || spin(NULL, NULL, 1) || cuCtxSynchronize());
    sem_post(&released);
    MUST(pthread_join(thread, &module) || !module);
}

static void wait_for_release(void *) { sem_wait(&released); }
static void do_nothing(void *) {}

static void *short_job(void *shared)
{
    CUevent event;
    CUstream own = new_stream((cuCtxSetCurrent(primary), CU_STREAM_NON_BLOCKING));
    MUST(spin(kernel, shared, 0.001) || spin(kernel, own, 0.001) || spin(kernel, CU_STREAM_PER_THREAD, 0.001));
    MUST(cuEventCreate(&event, 0) || cuEventRecord(event, own) || cuStreamWaitEvent(shared, event, 0));
    MUST(cuEventDestroy(event) || cuStreamDestroy(own));
    return NULL;
}

static void short_context(void)
{
    CUcontext context;
    MUST(cuCtxCreate(&context, NULL, 0, 0));
    MUST(cuLaunchHostFunc(NULL, do_nothing, NULL) || spin(load_kernel("spin"), NULL, 0.001));
    MUST(cuCtxSynchronize() || cuCtxDestroy(context));
}

/* Threads, streams, events and contexts come and go beside a stream that never drains.
 * It prints by how many bytes the heap has grown since the first rounds. */
static void churns(void)
{
    long early = 0;
    start();
    CUstream shared = new_stream(CU_STREAM_NON_BLOCKING);
    MUST(cuLaunchHostFunc(shared, wait_for_release, NULL));
    for (int round = 0; round < 120; round++) {
        for (int i = 0; i < 30; i++)
            in_thread(short_job, shared);
        short_context();
        MUST(cuLaunchHostFunc(shared, wait_for_release, NULL) || sem_post(&released));
        if (round == 20)
            early = (usleep(100000), mallinfo2().uordblks);
    }
    usleep(100000);
    printf("%ld\n", (long)mallinfo2().uordblks - early);
    _exit(0);
}

/* Each stream has a long kernel after one meeting, and is waited for after the next. */
static void green(void)
{
    CUdevResource all, group;
    CUdevResourceDesc descriptor;
    CUgreenCtx handle;
    CUcontext context;
    CUstream own;
    unsigned count = 1;
    start();
    MUST(cuDeviceGetDevResource(0, &all, CU_DEV_RESOURCE_TYPE_SM));
    MUST(cuDevSmResourceSplitByCount(&group, &count, &all, NULL, 0, 4));
    MUST(cuDevResourceGenerateDesc(&descriptor, &group, 1));
    MUST(cuGreenCtxCreate(&handle, descriptor, 0, CU_GREEN_CTX_DEFAULT_STREAM));
    MUST(cuGreenCtxStreamCreate(&own, handle, CU_STREAM_NON_BLOCKING, 0));
    MUST(cuCtxFromGreenCtx(&context, handle) || cuCtxSetCurrent(context));
    CUstream streams[] = {own, NULL, new_stream(0)};
    meet();
    for (int i = 0; i < 3; i++) {
        MUST(cuLaunchHostFunc(streams[i], do_nothing, NULL) || spin(kernel, streams[i], 300));
        meet();
    }
    MUST(spin(kernel, own, 50) || spin(kernel, NULL, 50));
    MUST(cuCtxSetCurrent(primary) || cuGreenCtxDestroy(handle));
    usleep(100000);
    MUST(cuStreamDestroy(own) || spin(kernel, NULL, 1) || cuCtxSynchronize());
}

#define SCENARIO(function) {#function, function}

static const struct {
    const char *name;
    void (*run)(void);
} scenarios[] = {
    SCENARIO(confined), SCENARIO(ends_idle), SCENARIO(ends_busy), SCENARIO(ends_in_main),
    SCENARIO(churns),   SCENARIO(green),     SCENARIO(starts_beside_constructor),
};

int main(int count, char **arguments)
{
    MUST(count != 2 || sem_init(&entered, 0, 0) || sem_init(&released, 0, 0));
    setlinebuf(stdout);
    for (size_t index = 0; index < sizeof scenarios / sizeof *scenarios; index++)
        if (!strcmp(scenarios[index].name, arguments[1]))
            return scenarios[index].run(), 0;
    return 2;
}
#endif
