/* Holds the GPU across three kernels and the CPU work between them.
 *
 *     cc explicit.c -I ../crates/preload/include -I "$CUDA/include" -lcuda
 *     gpuprio run --priority 70 -- ./a.out ../crates/lab/src/workload/spin.ptx
 */
#include <cuda.h>
#include <gpuprio.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

int main(int count, char **arguments)
{
    CUcontext context;
    CUmodule module;
    CUfunction spin;
    uint64_t nanoseconds = 2000000;
    void *parameters[] = {&nanoseconds};
    if (count != 2 || cuInit(0) || cuDevicePrimaryCtxRetain(&context, 0) || cuCtxSetCurrent(context) ||
        cuModuleLoad(&module, arguments[1]) || cuModuleGetFunction(&spin, module, "spin"))
        return fputs("cannot load the kernel; pass spin.ptx\n", stderr), 1;

    int failed = 0;
    cudaStreamBegin();
    for (int stage = 0; stage < 3 && !failed; stage++) {
        failed = cuLaunchKernel(spin, 1, 1, 1, 1, 1, 1, 0, NULL, parameters, NULL) || cuStreamSynchronize(NULL);
        usleep(20000); /* Without the pair, the segment would end here. */
    }
    cudaStreamEnd();
    return failed;
}
