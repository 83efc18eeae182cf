/* A library whose thread polls an event without pause, as a data loader's does. */
#include <pthread.h>
#include <stdatomic.h>

int cudaEventQuery(void *);

static atomic_long polls;

static void *poll_event(void *event)
{
    for (;; polls++)
        cudaEventQuery(event);
    return NULL;
}

int start_polling(void)
{
    pthread_t thread;
    return pthread_create(&thread, NULL, poll_event, NULL);
}

int has_polled(void)
{
    return polls > 0;
}
