/* Makes the calls of NVIDIA's resource manager that its input asks for, on the first
 * emulated GPU. A line is a verb and up to three numbers, and its answer is the status.
 * It begins with a client, for which a parent of 0 stands. */
#include "common.h"
#include <sys/ioctl.h>

static int control_node;
static uint32_t client;

static int open_node(const char *name)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("GPUPRIO_DEVICE_DIR"), name);
    return open(path, O_RDWR | O_CLOEXEC);
}

struct call {
    uint32_t words[4];
    void *parameters;
    uint32_t size, status;
};

static uint32_t new_client(void)
{
    struct call call = {.words = {0, 0, 0, 0x41}};
    MUST(ioctl(control_node, _IOWR('F', 0x2b, call), &call) || call.status);
    return call.words[2];
}

static int allocate(uint32_t parent, uint32_t handle, uint32_t class)
{
    uint32_t of_device[14] = {15};
    struct call call = {{client, parent ?: client, handle, class}, of_device, 0, 0};
    return ioctl(control_node, _IOWR('F', 0x2b, call), &call) ?: (int)call.status;
}

static int free_object(uint32_t handle)
{
    uint32_t call[4] = {client, 0, handle};
    return ioctl(control_node, _IOWR('F', 0x29, call), call) ?: (int)call[3];
}

static int schedule(uint32_t tsg)
{
    uint8_t enable[3] = {1};
    struct call call = {{client, tsg, 0xa06c0101}, enable, sizeof enable, 0};
    return ioctl(control_node, _IOWR('F', 0x2a, call), &call) ?: (int)call.status;
}

static int obey(const char *verb, const uint32_t *numbers)
{
#define ON(word) if (!strcmp(verb, word))
    ON("allocate") return allocate(numbers[0], numbers[1], numbers[2]);
    ON("schedule") return schedule(numbers[0]);
    ON("free") return free_object(numbers[0]);
    ON("free-client") return free_object(client);
    ON("count-clients") return new_client() - client;
    return -1;
}

int main(void)
{
    uint32_t numbers[3];
    char line[128], verb[32];
    control_node = open_node("nvidiactl");
    MUST(control_node < 0 || open_node("nvidia0") < 0);
    client = new_client();
    int result = 0;
    while (printf("%d\n", result), fflush(stdout), fgets(line, sizeof line, stdin)) {
        sscanf(line, "%31s %u %u %u", verb, &numbers[0], &numbers[1], &numbers[2]);
        result = obey(verb, numbers);
    }
}
