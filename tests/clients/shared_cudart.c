/* Stands in for a shared cudart, so that a launch passes a hook of the runtime and then one
 * of the driver. NVIDIA's does not run on the emulator. */
#include "common.h"
#include "shared_cudart.h"

int cudaLaunchKernel(const void *kernel, dim3 grid, dim3 block, void **arguments, size_t shared, CUstream stream)
{
    return cuLaunchKernel((CUfunction)kernel, grid.x, grid.y, grid.z, block.x, block.y, block.z, shared, stream,
                          arguments, NULL);
}

int cudaStreamSynchronize(CUstream stream)
{
    return cuStreamSynchronize(stream);
}
