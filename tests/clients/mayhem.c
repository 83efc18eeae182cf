/* Real-time threads do everything at once, at random, while a higher one keeps taking
 * their core. The arguments are a seed, that core and another. */
#include "common.h"
#include <stdatomic.h>
#include <sys/wait.h>

#define THREADS 5
#define ROUNDS 8
#define STEPS 120
#define STREAMS 3
#define PREEMPTION_SECONDS 0.12

static CUcontext context;
static CUfunction kernel;
static CUdeviceptr memory;
static CUstream shared_stream;
static int core;
static atomic_int is_over;
/* No use of the legacy stream or of the whole context is allowed beside a capture. */
static pthread_rwlock_t captures = PTHREAD_RWLOCK_INITIALIZER;

struct worker {
    unsigned seed;
    CUstream streams[STREAMS];
};

static int pick(struct worker *self, int count) { return rand_r(&self->seed) % count; }

static void launch(struct worker *self, CUstream stream) { MUST(spin(kernel, stream, pick(self, 500) / 1e3)); }

static void renew_stream(struct worker *self, int index)
{
    if (self->streams[index])
        MUST(cuStreamDestroy(self->streams[index]));
    MUST(cuStreamCreate(&self->streams[index], index ? CU_STREAM_NON_BLOCKING : 0));
}

static void poll_until_ready(CUresult (*query)(void *), void *handle)
{
    CUresult result;
    while ((result = query(handle)) == CUDA_ERROR_NOT_READY)
        usleep(100);
    MUST(result);
}

static void wait_somehow(struct worker *self, CUstream stream)
{
    CUevent event;
    int word;
    MUST(cuEventCreate(&event, CU_EVENT_BLOCKING_SYNC) || cuEventRecord(event, stream));
    switch (pick(self, 7)) {
    case 0: MUST(cuStreamSynchronize(stream)); break;
    case 1: MUST(cuEventSynchronize(event)); break;
    case 2: poll_until_ready((void *)cuStreamQuery, stream); break;
    case 3: poll_until_ready((void *)cuEventQuery, event); break;
    case 4: MUST(cuStreamWaitEvent(self->streams[pick(self, STREAMS)], event, 0)); break;
    default:
        pthread_rwlock_rdlock(&captures);
        MUST(pick(self, 2) ? cuCtxSynchronize() : cuMemcpyDtoH(&word, memory, sizeof word));
        pthread_rwlock_unlock(&captures);
    }
    MUST(cuEventDestroy(event));
}

/* A second stream joins the capture, and leaves it again. */
static void capture(struct worker *self)
{
    int index = pick(self, STREAMS);
    CUstream origin = self->streams[index], other = self->streams[(index + 1) % STREAMS];
    CUevent event;
    CUgraph graph;
    CUgraphExec executable;
    if (pthread_rwlock_trywrlock(&captures))
        return;
    MUST(cuEventCreate(&event, 0) || cuStreamBeginCapture(origin, CU_STREAM_CAPTURE_MODE_THREAD_LOCAL));
    MUST(cuEventRecord(event, origin) || cuStreamWaitEvent(other, event, 0));
    launch(self, other);
    usleep(pick(self, 600));
    MUST(cuEventRecord(event, other) || cuStreamWaitEvent(origin, event, 0));
    MUST(cuStreamEndCapture(origin, &graph));
    pthread_rwlock_unlock(&captures);
    MUST(cuGraphInstantiate(&executable, graph, 0) || cuGraphLaunch(executable, origin) || cuEventDestroy(event));
}

static void load_and_unload(void)
{
    void *library = dlopen("libplugin.so", RTLD_NOW);
    MUST(!library || dlclose(library));
}

/* The child needs the loader's lists, whatever the other threads were doing. */
static void have_child(void)
{
    int status;
    pid_t child = fork();
    if (child == 0)
        _exit(spin(kernel, NULL, 1) != CUDA_ERROR_NOT_INITIALIZED || !dlopen("libm.so.6", RTLD_NOW));
    MUST(waitpid(child, &status, 0) != child || status);
}

static void *short_life(void *)
{
    MUST(cuCtxSetCurrent(context) || spin(kernel, shared_stream, 0.1) || spin(kernel, CU_STREAM_PER_THREAD, 0.1));
    return NULL;
}

static void nap(void *microseconds) { usleep((intptr_t)microseconds); }

static void step(struct worker *self)
{
    /* glibc itself leaves a child stuck if it is forked inside another thread's dlopen. */
    static pthread_mutex_t loader = PTHREAD_MUTEX_INITIALIZER;
    CUstream choices[] = {self->streams[pick(self, STREAMS)], shared_stream, CU_STREAM_PER_THREAD};
    CUstream stream = choices[pick(self, 4) % 3];
    CUcontext retained;
    pthread_t thread;
    switch (pick(self, 20)) {
    case 0 ... 3: wait_somehow(self, stream); break;
    case 4: capture(self); break;
    case 5: renew_stream(self, pick(self, STREAMS)); break;
    case 6: MUST(pthread_create(&thread, NULL, short_life, NULL) || pthread_join(thread, NULL)); break;
    case 7: MUST(cuLaunchHostFunc(stream, nap, (void *)(intptr_t)pick(self, 3000))); break;
    case 8: MUST(cuDevicePrimaryCtxRetain(&retained, 0) || cuDevicePrimaryCtxRelease(0)); break;
    case 9:
        pthread_mutex_lock(&loader);
        pick(self, 4) ? load_and_unload() : have_child();
        pthread_mutex_unlock(&loader);
        break;
    case 10:
        pthread_rwlock_rdlock(&captures);
        launch(self, CU_STREAM_LEGACY);
        pthread_rwlock_unlock(&captures);
        break;
    case 11 ... 13: usleep(pick(self, 8000)); break;
    default: launch(self, stream);
    }
}

static void *work(void *seed)
{
    struct worker self = {(uintptr_t)seed, {0}};
    place(core, 10 + pick(&self, 3));
    MUST(cuCtxSetCurrent(context));
    for (int i = 0; i < STREAMS; i++)
        renew_stream(&self, i);
    for (int i = 0; i < STEPS; i++)
        step(&self);
    /* The context ends with work in flight. */
    launch(&self, self.streams[0]);
    return NULL;
}

static void *preempt(void *)
{
    place(core, 50);
    for (double stop = seconds() + 100; !is_over && seconds() < stop; usleep(130000))
        for (double end = seconds() + PREEMPTION_SECONDS; seconds() < end;)
            ;
    return NULL;
}

int main(int, char **arguments)
{
    pthread_t preemptor, threads[THREADS];
    unsigned seed = atoi(arguments[1]);
    core = atoi(arguments[2]);
    alarm(120);
    place(atoi(arguments[3]), 30);
    MUST(pthread_create(&preemptor, NULL, preempt, NULL));
    for (int round = 0; round < ROUNDS; round++) {
        context = start_cuda();
        kernel = load_kernel("spin");
        MUST(cuMemAlloc(&memory, 64) || cuStreamCreate(&shared_stream, CU_STREAM_NON_BLOCKING));
        /* The emulator makes copies on the stream's host thread, which must not be preempted. */
        MUST(cuLaunchHostFunc(CU_STREAM_LEGACY, nap, NULL));
        for (int i = 0; i < THREADS; i++)
            MUST(pthread_create(&threads[i], NULL, work, (void *)(uintptr_t)rand_r(&seed)));
        for (int i = 0; i < THREADS; i++)
            MUST(pthread_join(threads[i], NULL));
        MUST((round % 2 && cuDevicePrimaryCtxReset(0)) || cuDevicePrimaryCtxRelease(0));
    }
    is_over = 1;
    return pthread_join(preemptor, NULL);
}
