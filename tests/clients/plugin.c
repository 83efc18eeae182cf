/* A module for the puppet to load in ways that bypass the interposer. */
#include "common.h"

int destroy(CUstream stream, double) { return cuStreamDestroy(stream); }

/* It waits by asking again and again. */
int run(CUstream stream, double milliseconds)
{
    CUresult result = spin(load_kernel("spin"), stream, milliseconds);
    while (!result && (result = cuStreamQuery(stream)) == CUDA_ERROR_NOT_READY)
        result = 0;
    return result;
}
