/* Scenarios for the emulated cudart, by the headers of CUDA 12 or 13. The first argument
 * names one. */
#include "common.h"
#include <cuda_runtime_api.h>
#include <sys/wait.h>

#define EXPECT(call, result) MUST((long)(call) != (long)(result))

static cudaError_t launch(cudaStream_t stream, double milliseconds)
{
    cudaLibrary_t library;
    cudaKernel_t kernel;
    uint64_t nanoseconds = milliseconds * 1e6;
    MUST(cudaLibraryLoadData(&library, "the emulator reads no code", 0, 0, 0, 0, 0, 0));
    MUST(cudaLibraryGetKernel(&kernel, library, "spin"));
    return cudaLaunchKernel(kernel, (dim3){1, 1, 1}, (dim3){1, 1, 1}, (void *[]){&nanoseconds}, 0, stream);
}

static void properties(void)
{
    struct {
        struct cudaDeviceProp of;
        int behind;
    } all;
    int version;
    memset(&all, 1, sizeof all);
    MUST(cudaGetDeviceProperties(&all.of, 0) || strcmp(all.of.name, "gpuprio emulated GPU"));
    EXPECT(all.of.totalGlobalMem, 8l << 30);
    EXPECT(all.of.maxGridSize[1], 65535);
    EXPECT(all.of.major * 10 + all.of.minor, 87);
    EXPECT(all.of.multiProcessorCount, 16);
    EXPECT(all.of.sharedMemPerBlockOptin, 163 << 10);
    EXPECT(all.of.ipcEventSupported, 1);
    EXPECT(all.of.reserved[sizeof all.of.reserved / sizeof(int) - 1], 0);
    EXPECT(all.behind, 0x01010101);
    EXPECT(cudaGetDeviceProperties(&all.of, 1), cudaErrorInvalidDevice);
    MUST(cudaRuntimeGetVersion(&version));
    EXPECT(version, CUDART_VERSION);
}

static void *fails_on_a_thread(void *unused)
{
    EXPECT(cudaPeekAtLastError(), cudaSuccess);
    EXPECT(cudaFree(&unused), cudaErrorInvalidValue);
    return NULL;
}

static void errors(void)
{
    pthread_t thread;
    EXPECT(cudaSetDevice(1), cudaErrorInvalidDevice);
    MUST(pthread_create(&thread, NULL, fails_on_a_thread, NULL) || pthread_join(thread, NULL));
    MUST(launch(0, 300));
    EXPECT(cudaStreamQuery(0), cudaErrorNotReady);
    EXPECT(cudaPeekAtLastError(), cudaErrorInvalidDevice);
    EXPECT(cudaGetLastError(), cudaErrorInvalidDevice);
    EXPECT(cudaGetLastError(), cudaSuccess);
    EXPECT(cudaLaunchKernel(errors, (dim3){1, 1, 1}, (dim3){1, 1, 1}, NULL, 0, 0), cudaErrorInvalidDeviceFunction);
    MUST(strcmp(cudaGetErrorName(cudaErrorInvalidPitchValue), "cudaErrorInvalidPitchValue"));
    MUST(strcmp(cudaGetErrorString(cudaErrorInvalidPitchValue), "invalid pitch value"));
}

static void memory(void)
{
    char *device, *pinned, *nothing = "", plain[6] = "";
    struct cudaPointerAttributes attributes;
    MUST(cudaMalloc((void **)&device, 8) || cudaMallocHost((void **)&pinned, 8));
    MUST(cudaMalloc((void **)&nothing, 0) || nothing || cudaFree(NULL) || cudaFreeHost(NULL));
    EXPECT(cudaMalloc((void **)&nothing, 1ul << 40), cudaErrorMemoryAllocation);
    MUST(cudaMemset(device, '-', 8));
    MUST(cudaMemcpy2D(device, 3, "abcd", 2, 2, 2, cudaMemcpyHostToDevice));
    MUST(cudaMemcpyAsync(pinned, device, 5, cudaMemcpyDefault, 0));
    MUST(cudaMemcpy(plain, pinned, 5, cudaMemcpyHostToHost) || strcmp(plain, "ab-cd"));
    EXPECT(cudaMemcpy(device, plain, 5, 7), cudaErrorInvalidMemcpyDirection);
    EXPECT(cudaMemcpy(plain, device, 5, cudaMemcpyHostToDevice), cudaErrorInvalidValue);
    EXPECT(cudaMemcpy(device + 4, plain, 5, cudaMemcpyHostToDevice), cudaErrorInvalidValue);
    EXPECT(cudaMemcpy2D(device, 1, plain, 2, 2, 2, cudaMemcpyDefault), cudaErrorInvalidPitchValue);
    EXPECT(cudaFree(pinned), cudaErrorInvalidValue);
    MUST(cudaPointerGetAttributes(&attributes, device) || attributes.hostPointer);
    EXPECT(attributes.type, cudaMemoryTypeDevice);
    MUST(cudaPointerGetAttributes(&attributes, pinned) || attributes.hostPointer != pinned);
    EXPECT(attributes.type, cudaMemoryTypeHost);
    MUST(cudaPointerGetAttributes(&attributes, plain));
    EXPECT(attributes.type, cudaMemoryTypeUnregistered);
}

static void contexts(void)
{
    int device, is_active, status;
    unsigned flags;
    void *memory;
    CUcontext primary, current;
    MUST(cudaGetDevice(&device) || cuDevicePrimaryCtxGetState(device, &flags, &is_active) || is_active);
    MUST(cudaMalloc(&memory, 8) || cuCtxGetCurrent(&current) || cuDevicePrimaryCtxRetain(&primary, 0));
    EXPECT(current, primary);
    MUST(cuDevicePrimaryCtxRelease(0) || cudaDeviceReset());
    EXPECT(cudaFree(memory), cudaErrorInvalidValue);
    MUST(launch(0, 1) || cudaDeviceSynchronize());
    if (!fork())
        exit(cudaMalloc(&memory, 8));
    wait(&status);
    EXPECT(WEXITSTATUS(status), cudaErrorInitializationError);
}

static cudaGraph_t capture(cudaStream_t stream, int launches, double milliseconds)
{
    cudaGraph_t graph, growing;
    enum cudaStreamCaptureStatus status;
    const cudaGraphNode_t *nodes;
    size_t count = 99;
    MUST(cudaStreamBeginCapture(stream, cudaStreamCaptureModeGlobal));
    while (launches--)
        MUST(launch(stream, milliseconds));
#if CUDART_VERSION < 13000
    MUST(cudaStreamGetCaptureInfo(stream, &status, NULL, &growing, &nodes, &count));
#else
    MUST(cudaStreamGetCaptureInfo(stream, &status, NULL, &growing, &nodes, NULL, &count));
#endif
    MUST(status != cudaStreamCaptureStatusActive || count == 99);
    MUST(cudaStreamEndCapture(stream, &graph) || graph != growing);
    return graph;
}

/* It runs one kernel, of 2 ms. */
static void graphs(void)
{
    cudaStream_t stream;
    cudaGraphExec_t executable;
    cudaGraphExecUpdateResultInfo report;
    MUST(cudaStreamCreate(&stream) || cudaGraphInstantiate(&executable, capture(stream, 1, 1), 0));
    MUST(cudaGraphExecUpdate(executable, capture(stream, 1, 2), &report));
    EXPECT(cudaGraphExecUpdate(executable, capture(stream, 2, 3), &report), cudaErrorGraphExecUpdateFailure);
    EXPECT(report.result, cudaGraphExecUpdateErrorTopologyChanged);
    MUST(cudaGraphLaunch(executable, stream) || cudaStreamSynchronize(stream));
}

/* Only the legacy stream waits for the other blocking ones. It prints whether the null one does. */
static void default_stream(void)
{
    cudaStream_t stream;
    MUST(cudaStreamCreate(&stream) || launch(stream, 600000));
    printf("%s\n", cudaGetErrorName(cudaStreamQuery(0)));
}

static void lacking(void)
{
    cudaArray_t array;
    cudaStreamAttrValue value;
    struct cudaChannelFormatDesc format = cudaCreateChannelDesc(8, 0, 0, 0, cudaChannelFormatKindUnsigned);
    MUST(format.x != 8 || format.f != cudaChannelFormatKindUnsigned);
    for (int turn = 0; turn < 2; turn++) {
        EXPECT(cudaMallocArray(&array, &format, 1, 1, 0), cudaErrorNotSupported);
        EXPECT(cudaGetLastError(), cudaErrorNotSupported);
        EXPECT(cudaStreamGetAttribute(0, cudaStreamAttributeAccessPolicyWindow, &value), cudaErrorNotSupported);
    }
}

static void starts(void)
{
    printf("%s\n", cudaGetErrorName(cudaFree(NULL)));
}

int main(int, char **arguments)
{
#define SCENARIO(name)                \
    if (!strcmp(arguments[1], #name)) \
        return name(), 0
    SCENARIO(properties);
    SCENARIO(errors);
    SCENARIO(memory);
    SCENARIO(contexts);
    SCENARIO(graphs);
    SCENARIO(default_stream);
    SCENARIO(lacking);
    SCENARIO(starts);
    return 2;
}
