/* Lets the real cudart start, and prints whose functions it has stored: a line
 * for each pointer in its data. It is also built by nvcc, as CUDA C++. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "true_dladdr.h"
#include <link.h>
#include <stdio.h>
#include <string.h>

#ifdef __CUDACC__
__global__ void nothing() {}
#define HOLDER(name) (!*(name))
#else
int cudaFree(void *);
#define HOLDER(name) strstr(name, "libcudart")
#endif

static int scan(struct dl_phdr_info *object, size_t size, void *unused)
{
    (void)size, (void)unused;
    for (int i = 0; HOLDER(object->dlpi_name) && i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *part = &object->dlpi_phdr[i];
        void **words = (void **)((object->dlpi_addr + part->p_vaddr + 7) & ~7ul);
        for (size_t n = 0; part->p_type == PT_LOAD && part->p_flags & PF_W && n + 1 < part->p_memsz / 8; n++) {
            Dl_info info;
            if (true_dladdr(words[n], &info) && strrchr(info.dli_fname, '/'))
                printf("%s %s\n", strrchr(info.dli_fname, '/') + 1, info.dli_sname ? info.dli_sname : "-");
        }
    }
    return 0;
}

int main(void)
{
#ifdef __CUDACC__
    nothing<<<1, 1>>>();
#endif
    cudaFree(0);
    return dl_iterate_phdr(scan, NULL);
}
