/* Lies between the interposer and the emulated driver, and adds what that cannot do.
 * Its own calls of the driver come from inside a hook, and so are not seen. */
#include "common.h"

/* Both make the stream wait for a host function, which comes as their first argument. */
CUresult cuWaitExternalSemaphoresAsync(const CUexternalSemaphore *wait, const CUDA_EXTERNAL_SEMAPHORE_WAIT_PARAMS *,
                                       unsigned, CUstream stream)
{
    return cuLaunchHostFunc(stream, (CUhostFn)wait, NULL);
}

int cudlaSubmitTask(CUhostFn wait, const void *, unsigned, CUstream stream, unsigned)
{
    return cuLaunchHostFunc(stream, wait, NULL);
}

static void await_line(void)
{
    char line[16];
    puts("0");
    fflush(stdout);
    MUST(!fgets(line, sizeof line, stdin));
}

/* A copy whose thread is held up before it submits, and again when the GPU is done.
 * The work takes as many milliseconds as there are bytes. */
static CUresult halting_copy(CUstream stream, size_t bytes)
{
    MUST(cuStreamSynchronize(stream));
    await_line();
    MUST(spin(load_kernel("spin"), stream, bytes));
    MUST(cuStreamSynchronize(stream));
    await_line();
    return 0;
}

CUresult cuMemcpyDtoH_v2(void *, CUdeviceptr, size_t bytes) { return halting_copy(CU_STREAM_LEGACY, bytes); }
CUresult cuMemcpyDtoH_v2_ptds(void *, CUdeviceptr, size_t bytes) { return halting_copy(CU_STREAM_PER_THREAD, bytes); }
CUresult cuMemcpyDtoHAsync_v2(void *, CUdeviceptr, size_t bytes, CUstream stream) { return halting_copy(stream, bytes); }

/* An exit takes until the next line. */
__attribute__((destructor)) static void end_slowly(void) { await_line(); }
