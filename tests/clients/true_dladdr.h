/* glibc's dladdr, which tells a hook from its function. The interposer's does not. */
#include <dlfcn.h>

static inline int true_dladdr(const void *address, Dl_info *info)
{
    typedef int (*function)(const void *, Dl_info *);
    static function found;
    if (!found)
        found = (function)dlsym(dlopen("libdl.so.2", RTLD_NOW), "dladdr");
    return found(address, info);
}
