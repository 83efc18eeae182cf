/* Modules that use CUDA's names for something other than a call of CUDA. Each has a
 * `report`, which prints what it sees. With -DPROGRAM there is also a `main`, which
 * reports, and then loads the libraries in its arguments and has each report. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>

typedef int (*function)(void);
void report(void) __attribute__((weak));

#if defined(OLD_DRIVER)
int cuInit(void) { return 1; }
int cuGetProcAddress(const char *, function *answer)
{
    *answer = cuInit;
    return 0;
}

#elif defined(NEW_DRIVER)
int cuLaunchKernelEx(void) { return 2; }

#elif defined(RUNTIME)
int cudaDeviceSynchronize(void) { return RUNTIME; }

#elif defined(WEAK)
__attribute__((weak)) int cuInit(void), cuLaunchKernelEx(void), cudaDeviceSynchronize(void);
static volatile function in_data[] = {cuInit, cuLaunchKernelEx, cudaDeviceSynchronize};
static const function in_constants[] = {cuInit, cuLaunchKernelEx, cudaDeviceSynchronize};
static int early;

__attribute__((constructor)) static void start(void) { early = !!cuInit + !!cuLaunchKernelEx + !!cudaDeviceSynchronize; }

static char access_at(const void *address)
{
    FILE *maps = fopen("/proc/self/maps", "r");
    void *start, *end;
    char access = '?';
    while (fscanf(maps, "%p-%p %*c%c%*[^\n]", &start, &end, &access) == 3 && address >= end) {}
    fclose(maps);
    return access;
}

void report(void)
{
    const function *volatile constants = in_constants;
    function in_code[] = {cuInit, cuLaunchKernelEx, cudaDeviceSynchronize};
    for (int i = 0; i < 3; i++)
        printf("%d%d%d ", in_code[i] ? in_code[i]() : 0, !!in_data[i], !!constants[i]);
    printf("%d ", !!dlvsym(RTLD_DEFAULT, "cudaDeviceSynchronize", "libcudart.so.12"));
    printf("early %d, %s\n", early, access_at(constants) == 'w' ? "writable" : "protected");
}

#elif defined(NEEDS)
int cuLaunchKernelEx(void);
void report(void) { printf("launched %d\n", cuLaunchKernelEx()); }

#elif defined(POINTERS)
static int initial(void) { return 3; }
static int assigned(void) { return 4; }
function cuInit = initial, cuLaunchKernel;
__attribute__((constructor)) static void start(void) { cuLaunchKernel = assigned; }

#elif defined(USES_POINTERS)
extern function cuInit, cuLaunchKernel;
static function *volatile in_data = &cuLaunchKernel;

void report(void)
{
    function *by_default = dlsym(RTLD_DEFAULT, "cuLaunchKernel");
    function *by_handle = dlsym(dlopen("libpointers.so", RTLD_NOW), "cuInit");
    function *next = dlsym(RTLD_NEXT, "cuInit");
    printf("%d %d %d ", cuInit(), cuLaunchKernel(), (*by_handle)());
    printf("%d %d %d\n", in_data == &cuLaunchKernel, by_default == &cuLaunchKernel, !next || next == by_handle);
}

#elif defined(PRIVATE)
/* More arguments than any function of CUDA's has, and of another type. */
double cuLaunch(double scale, int a, int b, int c, int d, int e, int f, int g, int h, int i, int j, int k, int l, int m)
{
    return scale * (a + b + c + d + e + f + g + h + i + j + k + l + m);
}

void report(void) { printf("%.1f\n", cuLaunch(0.5, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 100, 1000)); }

#elif defined(LOCATES)
int cudaDeviceSynchronize(void), cuGetProcAddress(const char *, function *, int, long);

static void locate(void *address)
{
    Dl_info info, again;
    struct link_map *map;
    if (dladdr(address, &info) && dladdr1(address, &again, (void **)&map, RTLD_DL_LINKMAP))
        printf("%s %s %s %d\n", basename(info.dli_fname), basename(map->l_name), info.dli_sname, info.dli_saddr == address);
}

void report(void)
{
    function chosen;
    cuGetProcAddress("cuInit", &chosen, 12000, 0);
    locate(chosen);
    locate(dlsym(dlopen("libold.so", RTLD_NOW), "cuInit"));
    locate(cudaDeviceSynchronize);
    locate(dlopen);
}
#endif

#ifdef PROGRAM
int main(int, char **names)
{
    int flags = RTLD_NOW;
    void (*volatile own_report)(void) = report;
    if (own_report)
        own_report();
    while (*++names) {
        if (!strcmp(*names, "global"))
            flags |= RTLD_GLOBAL;
        else if (!strcmp(*names, "lazy"))
            flags = RTLD_LAZY;
        else if (!strcmp(*names, "again"))
            report();
        else {
            void *library = dlopen(*names, flags);
            void (*its_report)(void) = library ? dlsym(library, "report") : NULL;
            if (!library)
                puts(basename(dlerror()));
            if (its_report)
                its_report();
        }
    }
    return 0;
}
#endif
