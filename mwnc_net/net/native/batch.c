/* Many datagrams a call, in and out, with the GIL released. */
#include "net.h"

#include <stdint.h>
#include <sys/time.h>

#if TUNED
/* Older C libraries lack the names. */
#define OPTION_UDP_SEGMENT 103
#define OPTION_UDP_GRO 104
typedef struct mmsghdr message;

static int send_messages(int fd, message *messages, int count) {
    return sendmmsg(fd, messages, count, MSG_DONTWAIT);
}

static int receive_messages(int fd, message *messages, int count) {
    return recvmmsg(fd, messages, count, MSG_DONTWAIT, NULL);
}
#else
typedef struct {
    struct msghdr msg_hdr;
    unsigned msg_len;
} message;

static int send_messages(int fd, message *messages, int count) {
    int done = 0;
    while (done < count && sendmsg(fd, &messages[done].msg_hdr, MSG_DONTWAIT) >= 0)
        done++;
    return done ? done : -1;
}

static int receive_messages(int fd, message *messages, int count) {
    int done = 0;
    ssize_t size;
    while (done < count && (size = recvmsg(fd, &messages[done].msg_hdr, MSG_DONTWAIT)) >= 0)
        messages[done++].msg_len = (unsigned)size;
    return done ? done : -1;
}
#endif

#define SEND_BATCH 256
#define MAX_SEGMENTS 64
#define MAX_PAYLOAD 65507

typedef union {
    char bytes[CMSG_SPACE(sizeof(uint16_t))];
    size_t alignment;
} segment_control;

/* How many datagrams the kernel can cut from one message: all of one size, but for a shorter last. */
static int run_length(const struct iovec *parts, int count) {
    size_t size = parts[0].iov_len, total = size;
    int run = 1;
    while (run < count && run < MAX_SEGMENTS && parts[run - 1].iov_len == size) {
        size_t next = parts[run].iov_len;
        if (next == 0 || next > size || total + next > MAX_PAYLOAD)
            break;
        total += next;
        run++;
    }
    return run;
}

/* Returns how many left. If that is not all of them, *error says why the next did not. */
static int send_parts(int fd, struct iovec *parts, int count, address *to, socklen_t to_size, int segment,
                      int *error) {
    message messages[SEND_BATCH];
#if TUNED
    segment_control controls[SEND_BATCH];
#endif
    int used = 0;
    for (int first = 0; first < count; used++) {
        int run = TUNED && segment ? run_length(parts + first, count - first) : 1;
        struct msghdr *header = &messages[used].msg_hdr;
        *header = (struct msghdr){
            .msg_name = to, .msg_namelen = to_size, .msg_iov = parts + first, .msg_iovlen = run};
#if TUNED
        if (run > 1) {
            uint16_t size = (uint16_t)parts[first].iov_len;
            memset(&controls[used], 0, sizeof controls[used]);
            header->msg_control = &controls[used];
            header->msg_controllen = sizeof controls[used];
            struct cmsghdr *control = CMSG_FIRSTHDR(header);
            control->cmsg_level = IPPROTO_UDP;
            control->cmsg_type = OPTION_UDP_SEGMENT;
            control->cmsg_len = CMSG_LEN(sizeof size);
            memcpy(CMSG_DATA(control), &size, sizeof size);
        }
#endif
        first += run;
    }
    int sent = 0;
    for (int next = 0; next < used;) {
        int done = send_messages(fd, messages + next, used - next);
        if (done < 0 && errno != EINTR) {
            *error = errno;
            break;
        }
        for (; done > 0; done--)
            sent += (int)messages[next++].msg_hdr.msg_iovlen;
    }
    return sent;
}

PyObject *net_send(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, port, segment, error = 0;
    unsigned scope;
    const char *host;
    Py_ssize_t host_size, sent = 0;
    PyObject *datagrams;
    address to;
    if (!PyArg_ParseTuple(args, "iO!(y#iI)p", &fd, &PyList_Type, &datagrams, &host, &host_size, &port, &scope,
                          &segment))
        return NULL;
    socklen_t to_size = make_address(&to, host, host_size, port, scope);
    if (!to_size)
        return NULL;
    while (!error && sent < PyList_Size(datagrams)) {
        /* The slice keeps the bytes alive whatever other threads do to the list. */
        PyObject *held = PyList_GetSlice(datagrams, sent, sent + SEND_BATCH);
        if (!held)
            return NULL;
        struct iovec parts[SEND_BATCH];
        int count = (int)PyList_Size(held);
        for (int i = 0; i < count; i++) {
            char *bytes;
            Py_ssize_t size;
            if (PyBytes_AsStringAndSize(PyList_GetItem(held, i), &bytes, &size) < 0) {
                Py_DECREF(held);
                return NULL;
            }
            parts[i] = (struct iovec){.iov_base = bytes, .iov_len = (size_t)size};
        }
        Py_BEGIN_ALLOW_THREADS
        sent += send_parts(fd, parts, count, &to, to_size, segment, &error);
        Py_END_ALLOW_THREADS
        Py_DECREF(held);
    }
    return Py_BuildValue("ni", sent, error);
}

typedef struct {
    address from;
    struct iovec data;
    union {
        char bytes[128];
        size_t alignment;
    } control;
} slot;

/* What one call has read so far: closed runs, and the open one with its origin and latest stamp. */
typedef struct {
    PyObject *runs, *run;
    address origin;
    double stamp;
    uint32_t overflows;
} harvest;

static int close_run(harvest *got) {
    if (!got->run)
        return 0;
    int port = ntohs(got->origin.any.sa_family == AF_INET ? got->origin.v4.sin_port : got->origin.v6.sin6_port);
    PyObject *entry = Py_BuildValue("O(Ni)d", got->run, host_text(&got->origin), port, got->stamp);
    Py_CLEAR(got->run);
    int result = entry ? PyList_Append(got->runs, entry) : -1;
    Py_XDECREF(entry);
    return result;
}

/* Returns the size at which the kernel joined this message's datagrams, or 0 if it is a single one. */
static int read_controls(struct msghdr *header, harvest *got) {
    int segment = 0;
    got->stamp = 0;
    for (struct cmsghdr *control = CMSG_FIRSTHDR(header); control; control = CMSG_NXTHDR(header, control)) {
        if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SCM_TIMESTAMP) {
            struct timeval time;
            memcpy(&time, CMSG_DATA(control), sizeof time);
            got->stamp = (double)time.tv_sec + (double)time.tv_usec * 1e-6;
        }
#if TUNED
        else if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SO_RXQ_OVFL)
            memcpy(&got->overflows, CMSG_DATA(control), sizeof got->overflows);
        else if (control->cmsg_level == IPPROTO_UDP && control->cmsg_type == OPTION_UDP_GRO)
            memcpy(&segment, CMSG_DATA(control), sizeof segment);
#endif
    }
    return segment;
}

/* Adds a message's datagrams to the open run. Returns their number, or -1 with an exception set. */
static int gather(message *received, const slot *place, harvest *got) {
    if (memcmp(&place->from, &got->origin, sizeof(address)) && close_run(got) < 0)
        return -1;
    if (!got->run && !(got->run = PyList_New(0)))
        return -1;
    memcpy(&got->origin, &place->from, sizeof(address));
    int segment = read_controls(&received->msg_hdr, got), left = (int)received->msg_len, count = 0;
    const char *bytes = place->data.iov_base;
    do {
        int size = segment > 0 && segment < left ? segment : left;
        PyObject *datagram = PyBytes_FromStringAndSize(bytes, size);
        int result = datagram ? PyList_Append(got->run, datagram) : -1;
        Py_XDECREF(datagram);
        if (result < 0)
            return -1;
        bytes += size;
        left -= size;
        count++;
    } while (left > 0);
    return count;
}

PyObject *net_receive(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, limit;
    Py_buffer space;
    if (!PyArg_ParseTuple(args, "iw*i", &fd, &space, &limit))
        return NULL;
    harvest got = {.runs = PyList_New(0)};
    PyObject *result = NULL;
    if (!got.runs)
        goto finish;
    if (space.len < SLOTS * SLOT_SIZE) {
        PyErr_SetString(PyExc_ValueError, "the scratch space is too small");
        goto finish;
    }
    /* A message may hold 64 datagrams, so ask for few until this call has seen how full they are. */
    int wanted = 6, fullest = 1, more = 1;
    while (more && wanted > 0) {
        message messages[SLOTS];
        slot slots[SLOTS];
        for (int i = 0; i < wanted; i++) {
            slot *place = &slots[i];
            memset(&place->from, 0, sizeof place->from);
            place->data = (struct iovec){.iov_base = (char *)space.buf + i * SLOT_SIZE, .iov_len = SLOT_SIZE};
            messages[i].msg_hdr = (struct msghdr){.msg_name = &place->from,
                                                  .msg_namelen = sizeof place->from,
                                                  .msg_iov = &place->data,
                                                  .msg_iovlen = 1,
                                                  .msg_control = &place->control,
                                                  .msg_controllen = sizeof place->control};
        }
        int done;
        Py_BEGIN_ALLOW_THREADS
        /* Any error means "nothing now": on UDP the others are one-off reports of ICMP messages. */
        done = receive_messages(fd, messages, wanted);
        Py_END_ALLOW_THREADS
        for (int i = 0; i < done; i++) {
            int count = gather(&messages[i], &slots[i], &got);
            if (count < 0)
                goto finish;
            limit -= count;
            fullest = count > fullest ? count : fullest;
        }
        more = done == wanted;
        wanted = limit / fullest < SLOTS ? limit / fullest : SLOTS;
    }
    if (close_run(&got) == 0)
        result = Py_BuildValue("OIO", got.runs, (unsigned)got.overflows, more ? Py_True : Py_False);
finish:
    Py_XDECREF(got.run);
    Py_XDECREF(got.runs);
    PyBuffer_Release(&space);
    return result;
}
