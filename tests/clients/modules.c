/* Libraries that use CUDA's names, and a program that loads and unloads them.
 * Its first argument names a scene, and it prints what the calls return. */
#include "common.h"
#include "true_dladdr.h"
#include <link.h>
#include <semaphore.h>

int cudaEventQuery(void *), cudaStreamSynchronize(void *);

#if defined(DRIVER)
CUresult cuInit(unsigned) { return DRIVER; }
#elif defined(RUNTIME)
int cudaEventQuery(void *) { return RUNTIME; }
int cudaStreamSynchronize(void *) { return RUNTIME; }
#elif defined(USER)
/* The additions keep these from being tail calls. */
int first(void) { return cudaEventQuery(NULL) + 100; }
int second(void) { return cudaStreamSynchronize(NULL) + 100; }
#elif defined(STUB)
CUresult cuInit(unsigned flags)
{
    __typeof__(cuInit) *real = dlsym(dlopen("libfake1.so", RTLD_LAZY | RTLD_GLOBAL), "cuInit");
    return real(flags) + 10;
}
int first(void)
{
    __typeof__(cuInit) *volatile init = cuInit;
    return init(0) + 100;
}
#elif defined(HELPER)
int first(void)
{
    __typeof__(cuInit) *init = dlsym(RTLD_DEFAULT, "cuInit");
    return init ? (int)init(0) + 100 : -1;
}
#elif defined(CONSTRUCTOR)
void hold(void);
__attribute__((constructor)) static void start(void) { hold(); }
#elif defined(OPENER)
int first(void) { return dlopen("libhidden.so", RTLD_NOW) != NULL; }
int second(void) { return dlmopen(LM_ID_BASE, "libhidden.so", RTLD_NOW) != NULL; }
#elif !defined(EMPTY)
static sem_t held, released;

static void *load(const char *name, int flags)
{
    void *library = dlopen(name, RTLD_NOW | flags);
    MUST(!library && fputs(dlerror(), stderr));
    return library;
}

typedef int (*function)(void);
static function find(void *library, const char *name) { return dlsym(library, name); }

void hold(void)
{
    sem_post(&held);
    sem_wait(&released);
}

static void *hold_in_constructor(void *)
{
    dlclose(load("libempty.so", 0));
    return load("libholds.so", 0);
}

static int visit(struct dl_phdr_info *, size_t, void *) { return hold(), 1; }
static void *hold_in_visit(void *) { return dl_iterate_phdr(visit, NULL), NULL; }

/* The other thread keeps a lock of the loader until these calls have returned. */
static void beside(void *(*holder)(void *))
{
    void *user = load("libuser22.so", 0);
    function first = find(user, "first"), second = find(user, "second");
    pthread_t thread;
    printf("%d ", first());
    MUST(pthread_create(&thread, NULL, holder, NULL));
    sem_wait(&held);
    printf("%d ", cudaEventQuery(NULL));
    printf("%d ", first());
    printf("%d ", second());
    sem_post(&released);
    pthread_join(thread, NULL);
}

/* Each driver lies at a new address, so that no slot fits two of them. */
static void many_drivers(void)
{
    int unhooked = 0, wrong = 0;
    for (int round = 0; round < 1100; round++) {
        void *driver = load(round % 2 ? "libfake2.so" : "libfake1.so", round & 2 ? RTLD_GLOBAL : 0);
        __typeof__(cuInit) *init = dlsym(driver, "cuInit");
        Dl_info hook, own;
        true_dladdr(init, &hook);
        dladdr(dlsym(driver, "marker"), &own);
        unhooked += getenv("LD_PRELOAD") && hook.dli_fbase == own.dli_fbase;
        wrong += (int)init(0) != 1 + round % 2;
        dlclose(driver);
        wrong += dladdr(own.dli_fbase, &hook) != 0;
        mmap(own.dli_fbase, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    }
    printf("%d unhooked, %d wrong", unhooked, wrong);
}

int main(int, char **arguments)
{
    const char *scene = arguments[1];
    alarm(30);
    sem_init(&held, 0, 0);
    sem_init(&released, 0, 0);
    if (!strcmp(scene, "constructor"))
        beside(hold_in_constructor);
    else if (!strcmp(scene, "visit"))
        beside(hold_in_visit);
    else if (!strcmp(scene, "drivers"))
        many_drivers();
    else
        for (char **name = arguments + 2; *name; name++) {
            void *library = load(*name, 0);
            printf("%d ", find(library, scene)());
            printf("%d ", find(library, scene)());
            dlclose(library);
        }
    return 0;
}
#endif

#ifdef DRIVER
int marker;
#endif
