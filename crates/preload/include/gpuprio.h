/* Explicit GPU segments, for a program that wants to hold the GPU across many
 * launches and the CPU work between them:
 *
 *     cudaStreamBegin();
 *     ...
 *     cudaStreamEnd();
 *
 * Pairs nest, and count for the whole process. Arguments are ignored and not
 * evaluated.
 *
 * A thread's own GPU priority, from 0 to 99, for what it launches from now on:
 *
 *     gpuprioSetPriority(80);
 *     ...
 *     gpuprioSetPriority(-1);
 *
 * It gets no more than its process may have. A negative number takes that back.
 *
 * Nothing has to be linked: without libgpuprio.so, all of these do nothing.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef GPUPRIO_H
#define GPUPRIO_H

#ifdef __cplusplus
extern "C" {
#endif

/* Null unless the library is loaded. Use the macros. */
void gpuprio_segment_begin(void) __attribute__((weak, visibility("default")));
void gpuprio_segment_end(void) __attribute__((weak, visibility("default")));
void gpuprioSetPriority(int priority) __attribute__((weak, visibility("default")));

#ifdef __cplusplus
}
#endif

/* In code that is not position-independent, the linker would settle a weak
 * symbol as null for good. So its address is read from the GOT. */
#if defined(__PIC__) || defined(__CUDA_ARCH__)
#define GPUPRIO_ADDRESS_(into, name) ((into) = name)
#elif defined(__x86_64__)
#define GPUPRIO_ADDRESS_(into, name) \
    __asm__(".weak " #name "\n\tmovq " #name "@GOTPCREL(%%rip), %0" : "=r"(into))
#elif defined(__aarch64__)
#define GPUPRIO_ADDRESS_(into, name) \
    __asm__(".weak " #name "\n\tadrp %0, :got:" #name "\n\tldr %0, [%0, :got_lo12:" #name "]" : "=r"(into))
#else
#define GPUPRIO_ADDRESS_(into, name) ((into) = name)
#endif

#define GPUPRIO_CALL_(name)                      \
    do {                                         \
        void (*gpuprio_function_)(void);         \
        GPUPRIO_ADDRESS_(gpuprio_function_, name); \
        if (gpuprio_function_)                   \
            gpuprio_function_();                 \
    } while (0)

#define cudaStreamBegin(...) GPUPRIO_CALL_(gpuprio_segment_begin)
#define cudaStreamEnd(...) GPUPRIO_CALL_(gpuprio_segment_end)

static __inline__ __attribute__((unused)) void gpuprio_set_priority_(int priority)
{
    void (*function)(int);
    GPUPRIO_ADDRESS_(function, gpuprioSetPriority);
    if (function)
        function(priority);
}

#define gpuprioSetPriority(priority) gpuprio_set_priority_(priority)

#endif
