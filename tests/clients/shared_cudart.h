/* The calls of shared_cudart.c. */
typedef struct { unsigned x, y, z; } dim3;
int cudaLaunchKernel(const void *kernel, dim3 grid, dim3 block, void **arguments, size_t shared, CUstream stream);
int cudaStreamSynchronize(CUstream stream);

static inline int runtime_spin(CUfunction kernel, CUstream stream, double milliseconds)
{
    uint64_t nanoseconds = milliseconds * 1e6;
    void *parameters[] = {&nanoseconds};
    return cudaLaunchKernel(kernel, (dim3){1, 1, 1}, (dim3){1, 1, 1}, parameters, 0, stream);
}
