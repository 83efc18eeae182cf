/* A program as nvcc's users write it. It runs kernels of 3, 5 and 7 ms in that order, and
 * the last two once more from a graph. */
#include <cstdio>
#include <cstdlib>

#define EXPECT(value, wanted)                                               \
    do {                                                                    \
        long found_ = (value);                                              \
        if (found_ != (wanted)) {                                           \
            fprintf(stderr, "%s gave %ld\n", #value, found_);               \
            exit(1);                                                        \
        }                                                                   \
    } while (0)
#define MUST(call) EXPECT(call, cudaSuccess)

__constant__ int table[4];
__managed__ int managed;

__global__ void spin(unsigned long long nanoseconds)
{
    managed = table[nanoseconds % 4];
}

/* Its name is a coincidence. */
__global__ void spin(int *) {}

int main()
{
    const unsigned long long millisecond = 1000000;
    int given[4] = {1, 2, 3, 4}, taken[2];
    MUST(cudaMemcpyToSymbol(table, given, sizeof given));
    MUST(cudaMemcpyFromSymbol(taken, table, sizeof taken, sizeof taken));
    EXPECT(taken[1], 4);
    EXPECT(cudaMemcpyToSymbol(table, given, sizeof given, 1), cudaErrorInvalidValue);
    EXPECT(cudaMemcpyToSymbol(given, given, sizeof given), cudaErrorInvalidSymbol);
    cudaGetLastError();
    managed = 5;
    EXPECT(managed, 5);

    cudaFuncAttributes attributes;
    MUST(cudaFuncGetAttributes(&attributes, (void (*)(int *))spin));
    EXPECT(attributes.ptxVersion, COMPILED_FOR);
    spin<<<1, 2048>>>(millisecond);
    EXPECT(cudaGetLastError(), cudaErrorInvalidConfiguration);
    spin<<<1, 1, 64 << 10>>>(given);
    EXPECT(cudaGetLastError(), cudaErrorInvalidValue);
    MUST(cudaFuncSetAttribute((void (*)(int *))spin, cudaFuncAttributeMaxDynamicSharedMemorySize, 64 << 10));
    spin<<<1 << 30, 256, 64 << 10>>>(given);

    cudaStream_t stream;
    MUST(cudaStreamCreate(&stream));
    spin<<<1, 1>>>(3 * millisecond);
    auto launch = [&] {
        spin<<<256, 128, 0, stream>>>(5 * millisecond);
        cudaLaunchConfig_t configuration = {dim3(1), dim3(1), 0, stream};
        MUST(cudaLaunchKernelEx(&configuration, (void (*)(unsigned long long))spin, 7 * millisecond));
    };
    launch();
    cudaGraph_t graph;
    cudaGraphExec_t executable;
    MUST(cudaStreamBeginCapture(stream, cudaStreamCaptureModeGlobal));
    launch();
    MUST(cudaStreamEndCapture(stream, &graph));
    MUST(cudaGraphInstantiate(&executable, graph));
    MUST(cudaGraphLaunch(executable, stream));
    MUST(cudaDeviceSynchronize());
    MUST(cudaGetLastError());
}
