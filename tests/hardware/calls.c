/* Preloaded into the processes of a hardware run. It notes each ioctl of NVIDIA's driver in the
 * ring that GPUPRIO_CALLS names, before and after the call. bundle/calls.py reads that. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <linux/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { SLOTS = 1 << 19, FREE = 0x29, CONTROL = 0x2a, ALLOC = 0x2b, DISABLE_CHANNELS = 0x2080110b };
/* Added to the number of an ioctl of UVM, which has no type byte. */
enum { UVM = 0x100 };

struct call {
    _Atomic uint64_t serial, start, end;
    uint32_t pid, thread, descriptor, number, client, object, handle, kind, status, disables;
};

static struct ring {
    _Atomic uint64_t head, padding[7];
    struct call calls[SLOTS];
} *ring;

__attribute__((constructor)) static void open_ring(void)
{
    const char *path = getenv("GPUPRIO_CALLS");
    int file = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    if (file < 0)
        return;
    void *mapping = mmap(NULL, sizeof *ring, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    ring = mapping == MAP_FAILED ? NULL : mapping;
    close(file);
}

static uint64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static struct call *begin(int descriptor, uint32_t number)
{
    uint64_t index = ring->head++;
    struct call *call = &ring->calls[index % SLOTS];
    call->end = 0;
    call->pid = getpid();
    call->thread = syscall(SYS_gettid);
    call->descriptor = descriptor;
    call->number = number;
    call->client = call->object = call->handle = call->kind = call->status = call->disables = 0;
    call->start = now();
    call->serial = index + 1;
    return call;
}

/* The call has succeeded, so its arguments can be read. */
static void describe(struct call *call, const uint32_t *words, size_t size)
{
    if (call->number < FREE || call->number > ALLOC || size < (call->number == FREE ? 16 : 32))
        return;
    call->client = words[0];
    call->object = words[1];
    if (call->number == CONTROL) {
        call->kind = words[2];
        call->status = words[7];
        if (call->kind == DISABLE_CHANNELS && !call->status)
            call->disables = **(const uint8_t *const *)&words[4];
    } else if (call->number == ALLOC) {
        call->handle = words[2];
        call->kind = words[3];
        call->status = words[size == 48 ? 10 : 7];
    } else {
        call->handle = words[2];
        call->status = words[3];
    }
}

int ioctl(int descriptor, unsigned long wide_request, ...)
{
    va_list rest;
    va_start(rest, wide_request);
    void *argument = va_arg(rest, void *);
    va_end(rest);

    uint32_t request = wide_request;
    int is_of_rm = _IOC_TYPE(request) == 'F';
    if (!ring || !(is_of_rm || request < UVM))
        return syscall(SYS_ioctl, descriptor, wide_request, argument);

    struct call *call = begin(descriptor, is_of_rm ? _IOC_NR(request) : UVM + request);
    int result = syscall(SYS_ioctl, descriptor, wide_request, argument);
    uint64_t end = now();
    if (result < 0)
        call->status = UINT32_MAX;
    else
        describe(call, argument, _IOC_SIZE(request));
    call->end = end;
    return result;
}
