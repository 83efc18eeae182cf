/* A libcuda.so.1 that prints the name of every call (-DDRIVER), and a program that makes
 * one call of each kind that the interposer hooks. */
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

#define PROGRAMS_CALLS(EACH)                                                                                   \
    EACH(cuInit) EACH(cuDevicePrimaryCtxRetain) EACH(cuLaunchKernel) EACH(cuLaunchKernel_ptsz)                 \
    EACH(cuLaunchHostFunc) EACH(cuEventRecord) EACH(cuStreamWaitEvent) EACH(cuMemcpyDtoH_v2)                   \
    EACH(cuStreamBeginCapture_v2) EACH(cuStreamEndCapture) EACH(cuStreamSynchronize) EACH(cuEventSynchronize)  \
    EACH(cuCtxSynchronize) EACH(cuEventDestroy_v2) EACH(cuStreamDestroy_v2) EACH(cuDevicePrimaryCtxRelease_v2) \
    EACH(cuDevicePrimaryCtxReset_v2) EACH(cuGreenCtxDestroy) EACH(cuCtxDestroy_v2)

#define OTHER_CALLS(EACH)                                                                                      \
    EACH(cuCtxGetCurrent) EACH(cuCtxPushCurrent_v2) EACH(cuCtxPopCurrent_v2) EACH(cuDevicePrimaryCtxGetState)  \
    EACH(cuStreamCreate) EACH(cuStreamGetCtx) EACH(cuStreamGetCtx_v2) EACH(cuStreamGetFlags)                   \
    EACH(cuStreamQuery) EACH(cuStreamIsCapturing) EACH(cuThreadExchangeStreamCaptureMode) EACH(cuEventCreate)  \
    EACH(cuEventQuery)

#ifdef DRIVER
#define DEFINE(name) int name(void) { return puts(#name), 0; }
PROGRAMS_CALLS(DEFINE)
OTHER_CALLS(DEFINE)
#else
typedef uintptr_t word;
#define DECLARE(name) int name(word, word, word, word, word, word, word, word, word, word, word);
#define CALL(name) name((word)&handle, stream, 0, 0, 0, 0, 0, 0, stream, 0, 0);
PROGRAMS_CALLS(DECLARE)

int main(void)
{
    word handle = 0x1000;
    for (word stream = 0; stream <= 0x2000; stream += 0x2000, usleep(20000)) {
        PROGRAMS_CALLS(CALL)
    }
    return 0;
}
#endif
