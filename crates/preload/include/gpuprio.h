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
 * A job, which is one round of a task's work, for its deadline and its figures:
 *
 *     gpuprioJobBegin("track", released_ns);
 *     ...
 *     gpuprioJobEnd();
 *
 * The release is in nanoseconds of CLOCK_MONOTONIC, and 0 means now. The end
 * closes the calling thread's latest job, or else the process's oldest.
 *
 * Nothing has to be linked: without libgpuprio.so, all of these do nothing.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef GPUPRIO_H
#define GPUPRIO_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Null unless the library is loaded. Use the macros. */
void gpuprio_segment_begin(void) __attribute__((weak, visibility("default")));
void gpuprio_segment_end(void) __attribute__((weak, visibility("default")));
void gpuprioSetPriority(int priority) __attribute__((weak, visibility("default")));
void gpuprioJobBegin(const char *name, uint64_t released_ns) __attribute__((weak, visibility("default")));
void gpuprioJobEnd(void) __attribute__((weak, visibility("default")));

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

static __inline__ __attribute__((unused)) void gpuprio_job_begin_(const char *name, uint64_t released_ns)
{
    void (*function)(const char *, uint64_t);
    GPUPRIO_ADDRESS_(function, gpuprioJobBegin);
    if (function)
        function(name, released_ns);
}

static __inline__ __attribute__((unused)) void gpuprio_job_end_(void)
{
    GPUPRIO_CALL_(gpuprioJobEnd);
}

#define gpuprioJobBegin(name, released_ns) gpuprio_job_begin_(name, released_ns)
#define gpuprioJobEnd() gpuprio_job_end_()

#endif
