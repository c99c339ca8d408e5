/* Many datagrams a call, with the GIL released. */
#include "net.h"

#define SEND_BATCH 704
#define MAX_SEGMENTS 64
#define MAX_PAYLOAD 65507
#define MESSAGES 64

static int send_messages(int fd, message *messages, int count) {
#if TUNED
    return sendmmsg(fd, messages, count, MSG_DONTWAIT);
#else
    int done = 0;
    while (done < count && sendmsg(fd, &messages[done].msg_hdr, MSG_DONTWAIT) >= 0)
        done++;
    return done ? done : -1;
#endif
}

/* How many datagrams the kernel can cut from one message: all of one size, but for a shorter last. */
static int run_length(const View *views, int count) {
    size_t size = views[0].size, total = size;
    int run = 1;
    while (run < count && run < MAX_SEGMENTS && views[run - 1].size == size) {
        size_t next = views[run].size;
        if (next == 0 || next > size || total + next > MAX_PAYLOAD)
            break;
        total += next;
        run++;
    }
    return run;
}

/* Neighbours in memory become one part, which the kernel copies faster. Returns the number of parts. */
static int gather(struct iovec *parts, const View *views, int count) {
    int used = 0;
    for (int i = 0; i < count; i++) {
        if (i && views[i - 1].data + views[i - 1].size == views[i].data)
            parts[used - 1].iov_len += views[i].size;
        else
            parts[used++] = (struct iovec){.iov_base = (void *)views[i].data, .iov_len = views[i].size};
    }
    return used;
}

#if TUNED
typedef union {
    char bytes[CMSG_SPACE(sizeof(uint16_t))];
    size_t alignment;
} segment_control;

static void ask_for_segments(struct msghdr *header, segment_control *space, uint16_t size) {
    memset(space, 0, sizeof *space);
    header->msg_control = space;
    header->msg_controllen = sizeof *space;
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    control->cmsg_level = IPPROTO_UDP;
    control->cmsg_type = OPTION_UDP_SEGMENT;
    control->cmsg_len = CMSG_LEN(sizeof size);
    memcpy(CMSG_DATA(control), &size, sizeof size);
}
#endif

/* Sends from the start of `views`, and returns how many left. *error says why the next did not, or stays. */
static int send_some(int fd, const View *views, int count, address *to, socklen_t to_size, int segment,
                     int *error) {
    message messages[MESSAGES];
    struct iovec parts[SEND_BATCH];
    int runs[MESSAGES], used = 0, sent = 0;
#if TUNED
    segment_control controls[MESSAGES];
#endif
    for (int first = 0; first < count && used < MESSAGES; first += runs[used++]) {
        runs[used] = TUNED && segment ? run_length(views + first, count - first) : 1;
        messages[used].msg_hdr = (struct msghdr){.msg_name = to,
                                                 .msg_namelen = to_size,
                                                 .msg_iov = parts + first,
                                                 .msg_iovlen = gather(parts + first, views + first, runs[used])};
#if TUNED
        if (runs[used] > 1)
            ask_for_segments(&messages[used].msg_hdr, &controls[used], (uint16_t)views[first].size);
#endif
    }
    int done = send_messages(fd, messages, used);
    if (done < 0 && errno != EINTR)
        *error = errno;
    for (int i = 0; i < done; i++)
        sent += runs[i];
    return sent;
}

PyObject *net_send(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, port, segment, error = 0;
    unsigned scope;
    const char *host;
    Py_ssize_t host_size, sent = 0;
    PyObject *datagrams;
    address to;
    if (!PyArg_ParseTuple(args, "iO(y#iI)p", &fd, &datagrams, &host, &host_size, &port, &scope, &segment))
        return NULL;
    socklen_t to_size = make_address(&to, host, host_size, port, scope);
    Batch *batch = to_size ? batches->from(datagrams) : NULL;
    if (!batch)
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t left; !error && (left = batch->count - sent);)
        sent += send_some(fd, batch->views + sent, left < SEND_BATCH ? (int)left : SEND_BATCH, &to, to_size,
                          segment, &error);
    Py_END_ALLOW_THREADS
    batch_drop(batch);
    return Py_BuildValue("ni", sent, error);
}
