/* Scenarios for the emulated driver itself. The first argument names one. */
#include "common.h"
#include <stdatomic.h>

#define EXPECT(call, result) MUST((int)(call) != (int)(result))

/* The header hides this form from programs that are built with CUDA 13. */
CUresult cuStreamGetCtx_v2(CUstream, CUcontext *, CUgreenCtx *);

static CUcontext primary;
static CUfunction kernel;

static CUstream new_stream(void)
{
    CUstream stream;
    MUST(cuStreamCreate(&stream, CU_STREAM_NON_BLOCKING));
    return stream;
}

/* Tells the test that it has come this far, and waits for its word. */
static void meet(void)
{
    char line[16];
    puts("0");
    MUST(!fgets(line, sizeof line, stdin));
}

static void host_value(void)
{
    CUstream stream = new_stream();
    _Atomic uint32_t *word;
    CUdeviceptr address;
    MUST(cuMemHostAlloc((void **)&word, 8, CU_MEMHOSTALLOC_DEVICEMAP));
    MUST(cuMemHostGetDevicePointer(&address, word, 0));
    EXPECT(cuStreamWaitValue32(stream, address + 1, 0, 0), CUDA_ERROR_INVALID_VALUE);
    EXPECT(cuStreamWaitValue32(stream, address + 8, 0, 0), CUDA_ERROR_INVALID_VALUE);
    /* In cyclic order, this is below 2. */
    *word = UINT32_MAX;
    MUST(cuStreamWaitValue32(stream, address, 2, CU_STREAM_WAIT_VALUE_GEQ));
    MUST(spin(kernel, stream, 1));
    meet();
    EXPECT(cuStreamQuery(stream), CUDA_ERROR_NOT_READY);
    *word = 3;
    MUST(cuStreamSynchronize(stream));
}

/* Four kernels on two streams, which only values put in order. */
static void device_values(void)
{
    CUstream first = new_stream(), second = new_stream();
    CUdeviceptr words;
    MUST(cuMemAlloc(&words, 24));
    MUST(spin(kernel, first, 40));
    MUST(cuMemsetD32Async(words, 6, 1, first));
    MUST(cuStreamWaitValue32(second, words, 2, CU_STREAM_WAIT_VALUE_AND));
    MUST(spin(kernel, second, 30));
    MUST(cuStreamWriteValue64(second, words + 8, 1ull << 40, 0));
    MUST(cuStreamWaitValue64(first, words + 8, 1ull << 40, CU_STREAM_WAIT_VALUE_EQ));
    MUST(spin(kernel, first, 20));
    MUST(cuStreamWriteValue32(first, words + 16, 1, 0));
    MUST(cuStreamWaitValue32(second, words + 16, 1, CU_STREAM_WAIT_VALUE_GEQ));
    MUST(spin(kernel, second, 10));
    MUST(cuCtxSynchronize());
}

static void costly_launch(void)
{
    meet();
    double before = cpu_seconds();
    MUST(spin(kernel, NULL, 1));
    MUST(cpu_seconds() - before < 0.05);
    MUST(cuCtxSynchronize());
}

static atomic_int in_long_call;

static void *free_memory(void *unused)
{
    CUdeviceptr memory;
    MUST(cuCtxSetCurrent(primary));
    MUST(cuMemAlloc(&memory, 8));
    MUST(spin(kernel, new_stream(), 600));
    in_long_call = 1;
    MUST(cuMemFree(memory));
    return unused;
}

static void *unload_module(void *unused)
{
    CUmodule module;
    MUST(cuCtxSetCurrent(primary));
    MUST(cuModuleLoadData(&module, "no code"));
    in_long_call = 1;
    MUST(cuModuleUnload(module));
    return unused;
}

static pthread_t start_long_call(void *(*call)(void *))
{
    pthread_t thread;
    MUST(pthread_create(&thread, NULL, call, NULL));
    while (!in_long_call)
        usleep(1000);
    usleep(100000);
    return thread;
}

/* One kernel comes after a synchronisation, and one after a query. */
static void query_beside_free(void)
{
    CUstream stream = new_stream();
    pthread_t thread = start_long_call(free_memory);
    MUST(cuStreamSynchronize(stream));
    MUST(spin(kernel, stream, 1));
    MUST(cuStreamSynchronize(stream));
    MUST(cuStreamQuery(stream));
    MUST(spin(kernel, stream, 2));
    MUST(pthread_join(thread, NULL));
    MUST(cuCtxSynchronize());
}

static void query_beside_unload(void)
{
    CUevent event;
    MUST(cuEventCreate(&event, 0));
    MUST(spin(kernel, NULL, 1));
    pthread_t thread = start_long_call(unload_module);
    MUST(cuEventQuery(event));
    MUST(spin(kernel, NULL, 2));
    MUST(pthread_join(thread, NULL));
    MUST(cuCtxSynchronize());
}

static CUgreenCtx new_green_context(void)
{
    CUdevResource all, groups[2], rest;
    CUdevResourceDesc descriptor;
    CUgreenCtx green;
    unsigned count = 2;
    MUST(cuDeviceGetDevResource(0, &all, CU_DEV_RESOURCE_TYPE_SM));
    MUST(cuDevSmResourceSplitByCount(groups, &count, &all, &rest, 0, 5));
    MUST(count != 2 || groups[1].sm.smCount != 6 || rest.sm.smCount != 4);
    EXPECT(cuDevSmResourceSplitByCount(NULL, &count, groups, NULL, 0, 4), CUDA_ERROR_INVALID_RESOURCE_CONFIGURATION);
    MUST(cuDevResourceGenerateDesc(&descriptor, groups, 1));
    MUST(cuGreenCtxCreate(&green, descriptor, 0, CU_GREEN_CTX_DEFAULT_STREAM));
    return green;
}

static void *make_current(void *context)
{
    return (void *)(intptr_t)cuCtxSetCurrent(context);
}

static int make_current_elsewhere(CUcontext context)
{
    pthread_t thread;
    void *result;
    MUST(pthread_create(&thread, NULL, make_current, context));
    MUST(pthread_join(thread, &result));
    return (intptr_t)result;
}

static int primary_is_active(void)
{
    unsigned flags;
    int active;
    MUST(cuDevicePrimaryCtxGetState(0, &flags, &active));
    return active;
}

static void green_context(void)
{
    CUgreenCtx green = new_green_context(), found_green;
    CUcontext context, found;
    CUstream stream;
    int version;
    MUST(cuDriverGetVersion(&version));
    int is_old = version < 13000;

    MUST(cuDevicePrimaryCtxRelease(0));
    MUST(!primary_is_active());
    EXPECT(cuGreenCtxStreamCreate(&stream, green, 0, 0), CUDA_ERROR_INVALID_VALUE);
    MUST(cuGreenCtxStreamCreate(&stream, green, CU_STREAM_NON_BLOCKING, 0));
    MUST(cuCtxFromGreenCtx(&context, green));
    MUST(cuStreamGetGreenCtx(stream, &found_green) || found_green != green);
    MUST(cuStreamGetCtx_v2(stream, &found, &found_green) || found != primary || found_green != green);
    EXPECT(cuStreamGetCtx(stream, &found), is_old ? CUDA_ERROR_NOT_SUPPORTED : 0);
    MUST(!is_old && found != context);

    /* A thread that has ended has it no longer. */
    MUST(make_current_elsewhere(context));
    MUST(cuCtxPushCurrent(context));
    EXPECT(make_current_elsewhere(context), is_old ? CUDA_ERROR_CONTEXT_ALREADY_IN_USE : 0);
    EXPECT(cuStreamQuery(CU_STREAM_PER_THREAD), CUDA_ERROR_INVALID_HANDLE);
    MUST(cuStreamGetGreenCtx(NULL, &found_green) || found_green != green);
    MUST(spin(kernel, NULL, 1));
    MUST(spin(kernel, stream, 2));
    MUST(cuCtxSynchronize());
    MUST(cuStreamQuery(stream));
    MUST(cuCtxPopCurrent(NULL));
    MUST(make_current_elsewhere(context));

    MUST(cuGreenCtxDestroy(green));
    MUST(primary_is_active());
    EXPECT(cuStreamQuery(stream), is_old ? CUDA_ERROR_CONTEXT_IS_DESTROYED : CUDA_ERROR_STREAM_DETACHED);
    MUST(cuStreamDestroy(stream));
}

static void produce(double milliseconds)
{
    CUevent event;
    CUipcEventHandle handle;
    EXPECT(cuEventCreate(&event, CU_EVENT_INTERPROCESS), CUDA_ERROR_INVALID_VALUE);
    MUST(cuEventCreate(&event, CU_EVENT_INTERPROCESS | CU_EVENT_DISABLE_TIMING));
    MUST(cuIpcGetEventHandle(&handle, event));
    FILE *file = fopen("handle", "w");
    MUST(!file || fwrite(&handle, sizeof handle, 1, file) != 1 || fclose(file));
    meet();
    MUST(spin(kernel, NULL, milliseconds));
    MUST(cuEventRecord(event, NULL));
    meet();
}

static void producer(void)
{
    produce(500);
}

static void endless_producer(void)
{
    produce(600000);
}

static void consumer(void)
{
    CUevent event;
    CUipcEventHandle handle;
    FILE *file = fopen("handle", "r");
    MUST(!file || fread(&handle, sizeof handle, 1, file) != 1 || fclose(file));
    MUST(cuIpcOpenEventHandle(&event, handle));
    MUST(cuEventQuery(event));
    meet();
    EXPECT(cuEventQuery(event), CUDA_ERROR_NOT_READY);
    MUST(cuStreamWaitEvent(NULL, event, 0));
    MUST(spin(kernel, NULL, 1));
    puts("0");
    MUST(cuStreamSynchronize(NULL));
    MUST(cuEventDestroy(event));
}

#define SCENARIO(function) {#function, function}

static const struct {
    const char *name;
    void (*run)(void);
} scenarios[] = {
    SCENARIO(host_value),        SCENARIO(device_values),       SCENARIO(costly_launch),
    SCENARIO(query_beside_free), SCENARIO(query_beside_unload), SCENARIO(green_context),
    SCENARIO(producer),          SCENARIO(endless_producer),    SCENARIO(consumer),
};

int main(int count, char **arguments)
{
    MUST(count != 2);
    setlinebuf(stdout);
    primary = start_cuda();
    kernel = load_kernel("spin");
    for (size_t index = 0; index < sizeof scenarios / sizeof *scenarios; index++) {
        if (!strcmp(scenarios[index].name, arguments[1])) {
            scenarios[index].run();
            return 0;
        }
    }
    return 2;
}
