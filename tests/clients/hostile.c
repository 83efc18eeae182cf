/* Misuses the daemon's socket as each line of input says, and answers with the
 * result. A line is a verb, a number and a text, in which %XX stands for a byte. */
#include "common.h"
#include "page.h"
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>

#define MOST_CONNECTIONS 3000
#define MOST_ATTACHMENTS 250
/* Whatever it starts ends by itself after this many seconds. */
#define LONGEST 30
#define WORK ((volatile struct work *)page)
#define WANTS_RING (WORK->wanted_rings & 1)

static struct sockaddr_un daemon_address = {.sun_family = AF_UNIX};
static int connections[MOST_CONNECTIONS], connection_count;
static int attachments[MOST_ATTACHMENTS], attachment_count;
static int lingering = -1, page_file, bell;
static char *page;
static void (*mischief)(void);

static int connect_to_daemon(int connection)
{
    return connect(connection, (struct sockaddr *)&daemon_address, sizeof daemon_address);
}

static int open_connections(int count)
{
    for (int i = 0; i < count; i++) {
        connections[connection_count] = socket(AF_UNIX, SOCK_STREAM, 0);
        MUST(connect_to_daemon(connections[connection_count++]));
    }
    return 0;
}

/* The daemon takes them for those of a new process, which only sleeps. */
static int open_connections_in_child(int count)
{
    int first = connection_count, done[2];
    char byte;
    for (int i = 0; i < count; i++)
        connections[connection_count++] = socket(AF_UNIX, SOCK_STREAM, 0);
    MUST(pipe(done));
    if (fork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        for (int i = first; i < connection_count; i++)
            MUST(connect_to_daemon(connections[i]));
        closefrom(0);
        sleep(10 * LONGEST);
        _exit(0);
    }
    close(done[1]);
    MUST(read(done[0], &byte, 1));
    return close(done[0]);
}

static int count_connections_with(short events)
{
    int count = 0;
    for (int i = 0; i < connection_count; i++)
        count += poll(&(struct pollfd){connections[i], events, 0}, 1, 0);
    return count;
}

static int make_page(int size, int seals)
{
    int file = memfd_create("page", MFD_ALLOW_SEALING);
    MUST(ftruncate(file, size) || fcntl(file, F_ADD_SEALS, seals));
    return file;
}

/* A loopback socket whose last close waits, since its peer reads nothing. */
static int make_lingering_socket(void)
{
    static char filling[1 << 16];
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    int server = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0);
    MUST(bind(server, (struct sockaddr *)&address, length) || listen(server, 1));
    MUST(getsockname(server, (struct sockaddr *)&address, &length));
    MUST(connect(client, (struct sockaddr *)&address, length));
    while (send(client, filling, sizeof filling, MSG_DONTWAIT) > 0)
        ;
    MUST(setsockopt(client, SOL_SOCKET, SO_LINGER, &(struct linger){1, LONGEST}, sizeof(struct linger)));
    return client;
}

static int make_attachment(const char *kind)
{
    if (!strcmp(kind, "page")) {
        page_file = make_page(PAGE_BYTES, F_SEAL_SHRINK);
        /* Once the daemon has the page, it can be written only through an older mapping. */
        page = mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, page_file, 0);
        return page_file;
    }
    if (!strcmp(kind, "unsealed-page"))
        return make_page(PAGE_BYTES, 0);
    if (!strcmp(kind, "empty-page"))
        return make_page(0, F_SEAL_SHRINK);
    if (!strcmp(kind, "bell"))
        return bell = eventfd(0, EFD_NONBLOCK);
    if (!strcmp(kind, "lingering-socket"))
        return lingering = make_lingering_socket();
    return open(kind, O_RDWR);
}

/* They go with the next line that is sent. */
static int attach(int count, const char *kind)
{
    int descriptor = make_attachment(kind);
    for (int i = 0; i < count; i++)
        attachments[attachment_count++] = descriptor;
    return descriptor < 0;
}

static size_t decode(const char *text, char *bytes)
{
    size_t length = 0;
    for (; *text; text++, length++) {
        bytes[length] = *text;
        if (*text == '%' && sscanf(text + 1, "%2hhx", (unsigned char *)&bytes[length]) == 1)
            text += 2;
    }
    return length;
}

/* The newline follows only when the daemon has the last copy of a lingering socket. */
static void send_line(int connection, const char *text)
{
    char bytes[512];
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof attachments)] = {0};
    struct iovec part = {bytes, decode(text, bytes)};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
    size_t size = attachment_count * sizeof(int);
    if (size) {
        message.msg_control = control;
        message.msg_controllen = CMSG_SPACE(size);
        struct cmsghdr *header = CMSG_FIRSTHDR(&message);
        header->cmsg_level = SOL_SOCKET;
        header->cmsg_type = SCM_RIGHTS;
        header->cmsg_len = CMSG_LEN(size);
        memcpy(CMSG_DATA(header), attachments, size);
    }
    /* The daemon may have hung up already. */
    MUST(sendmsg(connection, &message, MSG_NOSIGNAL) < 0 && errno != EPIPE);
    attachment_count = 0;
    if (lingering >= 0)
        close(lingering);
    lingering = -1;
    send(connection, "\n", 1, MSG_NOSIGNAL);
}

static int send_on_latest(int count, const char *text)
{
    for (int i = connection_count - count; i < connection_count; i++)
        send_line(connections[i], text);
    return 0;
}

static void print_answer(void)
{
    int length = 0;
    for (char byte; read(connections[connection_count - 1], &byte, 1) == 1 && byte != '\n'; length++)
        putchar(byte);
    puts(length ? "" : "closed");
}

static void send_noise(void)
{
    char noise[600];
    int connection = socket(AF_UNIX, SOCK_STREAM, 0);
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = rand();
    if (connect_to_daemon(connection) == 0)
        send(connection, noise, rand() % sizeof noise, MSG_NOSIGNAL);
    close(connection);
}

/* The daemon goes by a slot only if the client seems to know that there is one GPU. */
static int claim_work(void)
{
    WORK->gpus_used = WORK->gpus_known = 1;
    WORK->slots[0].gpus = 1;
    WORK->slots[0].activity = BUSY;
    return 0;
}

static void scribble_and_ring(void)
{
    int is_all_ones = rand() % 2;
    for (int i = 0; i < PAGE_BYTES; i++)
        page[i] = is_all_ones ? 0xff : rand();
    if (rand() % 4)
        claim_work();
    for (int i = 0; i < 100; i++)
        eventfd_write(bell, 1);
}

/* Replaces the oldest of thousands of connections. Every other one asks, and none reads. */
static void flood(void)
{
    static int held[MOST_CONNECTIONS], turn;
    int *slot = &held[turn++ % MOST_CONNECTIONS];
    if (*slot)
        close(*slot);
    *slot = socket(AF_UNIX, SOCK_STREAM, 0);
    MUST(connect_to_daemon(*slot));
    if (turn % 2)
        send(*slot, "gpuprio/1 status\n", 17, MSG_NOSIGNAL);
}

static void *repeat_mischief(void *unused)
{
    for (double end = seconds() + LONGEST; seconds() < end;)
        mischief();
    return unused;
}

/* Does it `count` times, and then goes on in the background. */
static int keep_doing(void (*what)(void), int count)
{
    pthread_t thread;
    for (int i = 0; i < count; i++)
        what();
    mischief = what;
    return pthread_create(&thread, NULL, repeat_mischief, NULL);
}

/* Returns how often it rang. On the daemon's core, the daemon hears each ring by itself. */
static int ring_until_ignored(int core)
{
    int rings = 0;
    place(core, 0);
    for (double end = seconds() + LONGEST; WANTS_RING; rings++) {
        WORK->wanted_rings = 0;
        MUST(eventfd_write(bell, 1) || seconds() > end);
    }
    return rings;
}

static int obey(const char *verb, int number, const char *text)
{
#define ON(word) if (!strcmp(verb, word))
    ON("connect") return open_connections(number);
    ON("connect-in-child") return open_connections_in_child(number);
    ON("hang-up") return close(connections[--connection_count]);
    ON("count-open") return connection_count - count_connections_with(POLLRDHUP);
    ON("count-answered") return count_connections_with(POLLIN);
    ON("attach") return attach(number, text);
    ON("send") return send_on_latest(number, text);
    ON("truncate") return ftruncate(page_file, 0) ? errno : 0;
    ON("claim-work") return claim_work();
    ON("ring") return eventfd_write(bell, 1);
    ON("wants-ring") return WANTS_RING;
    ON("ring-until-ignored") return ring_until_ignored(number);
    ON("keep-sending-noise") return keep_doing(send_noise, number);
    ON("keep-scribbling") return keep_doing(scribble_and_ring, number);
    ON("keep-flooding") return keep_doing(flood, number);
    return -1;
}

int main(void)
{
    char line[512];
    struct rlimit files;
    MUST(getrlimit(RLIMIT_NOFILE, &files));
    files.rlim_cur = files.rlim_max;
    MUST(setrlimit(RLIMIT_NOFILE, &files));
    MUST(!getenv("GPUPRIO_SOCKET"));
    snprintf(daemon_address.sun_path, sizeof daemon_address.sun_path, "%s", getenv("GPUPRIO_SOCKET"));
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("0");
    while (fgets(line, sizeof line, stdin)) {
        char verb[32] = "", text[512] = "";
        int number = 0;
        sscanf(line, "%31s %d %511[^\n]", verb, &number, text);
        if (!strcmp(verb, "answer"))
            print_answer();
        else
            printf("%d\n", obey(verb, number, text));
    }
    _exit(0);
}
