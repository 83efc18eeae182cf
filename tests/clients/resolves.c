/* Asks a driver for each name in its arguments, in every form that a cudart would, and
 * prints the answers. It is linked against the driver, so a hook has its function's name. */
#include "common.h"
#include "true_dladdr.h"

static void describe(void *function)
{
    Dl_info info;
    int is_named = function && true_dladdr(function, &info) && info.dli_sname;
    printf(" %s\n", is_named ? info.dli_sname : function ? "unnamed" : "null");
    if (is_named && strstr(info.dli_fname, "libgpuprio"))
        fprintf(stderr, "%s\n", info.dli_sname);
}

int main(int, char **names)
{
    const int versions[] = {2000, 3020, 7000, 10000, 10010, 11000, 11030, 11040, 11080, 12000, 12020, 13000};
    void *driver = dlopen("libcuda.so.1", RTLD_NOW);
    while (*++names) {
        printf("%s by dlsym:", *names);
        describe(dlsym(driver, *names));
        for (size_t i = 0; i < sizeof versions / sizeof *versions; i++)
            for (int flags = 0; flags < 3; flags++) {
                void *function = NULL;
                CUdriverProcAddressQueryResult status = 7;
                int result = cuGetProcAddress(*names, &function, versions[i], flags, &status);
                printf("%s %d %d: %d %d", *names, versions[i], flags, result, status);
                describe(function);
            }
    }
    return 0;
}
