/* A node like those on a multi-threaded executor: every 100 ms its main thread hands a job to
 * one of three workers. Each line of input names a mishap for the next job. */
#include "common.h"
#include <gpuprio.h>
#include <semaphore.h>

#define WORKERS 3
#define MISHAP_MS 120

static CUcontext context;
static CUfunction kernel;
static sem_t turns[WORKERS];
static pthread_mutex_t map = PTHREAD_MUTEX_INITIALIZER;
static char wish[32];
static int marks;

static int happens(const char *mishap)
{
    return !strcmp(wish, mishap) && memset(wish, 0, sizeof wish);
}

static void compute(double milliseconds)
{
    for (double end = cpu_seconds() + milliseconds / 1e3; cpu_seconds() < end;)
        ;
}

static void nap_if(const char *mishap)
{
    if (happens(mishap))
        usleep(MISHAP_MS * 1000);
}

static void *work(void *turn)
{
    pthread_setname_np(pthread_self(), "worker");
    MUST(cuCtxSetCurrent(context));
    place(1, 70);
    while (!sem_wait(turn)) {
        compute(happens("compute") ? MISHAP_MS : 2);
        nap_if("sleep-before");
        pthread_mutex_lock(&map);
        pthread_mutex_unlock(&map);
        for (int kernels = happens("kernels") ? MISHAP_MS / 5 : 1; kernels > 0; kernels--)
            MUST(spin(kernel, NULL, happens("kernel") ? MISHAP_MS : 5));
        MUST(cuStreamSynchronize(NULL));
        nap_if("sleep-after");
        compute(2);
        if (marks)
            gpuprioJobEnd();
    }
    return NULL;
}

static void *obey(void *unused)
{
    for (char word[32]; scanf("%31s", word) == 1; puts("0")) {
        if (!strcmp(word, "lock")) {
            pthread_mutex_lock(&map);
            usleep(2000 * MISHAP_MS);
            pthread_mutex_unlock(&map);
        } else if (!strcmp(word, "rival")) {
            place(1, 80);
            compute(2 * MISHAP_MS);
            usleep(1000000);
        } else {
            strcpy(wish, word);
        }
    }
    _exit(0);
    return unused;
}

int main(int count, char **arguments)
{
    pthread_t thread;
    struct timespec due;
    marks = count > 1 && !strcmp(arguments[1], "marks");
    setvbuf(stdout, NULL, _IOLBF, 0);
    context = start_cuda();
    kernel = load_kernel("spin");
    for (int i = 0; i < WORKERS; i++)
        MUST(sem_init(&turns[i], 0, 0) || pthread_create(&thread, NULL, work, &turns[i]));
    MUST(pthread_create(&thread, NULL, obey, NULL));
    place(1, 70);
    puts("0");
    clock_gettime(CLOCK_MONOTONIC, &due);
    for (uint64_t release = due.tv_sec * 1000000000ull + due.tv_nsec; strcmp(wish, "stop");) {
        release += 100000000;
        due = (struct timespec){release / 1000000000, release % 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        if (happens("dispatch"))
            compute(MISHAP_MS);
        if (happens("late-frame"))
            usleep(80000);
        if (marks)
            gpuprioJobBegin("detector", release);
        sem_post(&turns[rand() % WORKERS]);
    }
    pause();
}
