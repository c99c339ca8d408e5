/* Many datagrams a call, read with the GIL released into memory that their batches then share.
 *
 * Each message lands in the next of many small cells, which lie close together for the sake of the caches.
 * What does not fit goes on in a spill slot, and the cell is then copied to the front of that slot. */
#include "net.h"

#include <stdbool.h>
#include <sys/ioctl.h>
#include <sys/time.h>
#if TUNED
#include <linux/sockios.h>
#endif

enum {
    AT_ONCE = 64,
    CELL_SIZE = 1536,
    SPILLS = 96,
    SPILL_SIZE = 65536 + 1600, /* the odd cache lines keep the slots out of each other's cache sets */
};

typedef struct {
    View bytes;
    size_t segment; /* the size at which the kernel joined its datagrams, or 0 if it is a single one */
    address from;
    double stamp;
} arrival;

typedef struct {
    int count, spills_used;
    uint32_t overflows;
    arrival arrivals[MOST_MESSAGES];
    _Alignas(64) uint8_t cells[MOST_MESSAGES][CELL_SIZE];
    uint8_t spills[SPILLS][SPILL_SIZE];
} space;

static int receive_messages(int fd, message *messages, int count) {
#if TUNED
    return recvmmsg(fd, messages, count, MSG_DONTWAIT, NULL);
#else
    int done = 0;
    ssize_t size;
    while (done < count && (size = recvmsg(fd, &messages[done].msg_hdr, MSG_DONTWAIT)) >= 0)
        messages[done++].msg_len = (unsigned)size;
    return done ? done : -1;
#endif
}

static double seconds(struct timeval time) {
    return (double)time.tv_sec + (double)time.tv_usec * 1e-6;
}

static void read_controls(struct msghdr *header, arrival *came, space *into) {
    for (struct cmsghdr *control = CMSG_FIRSTHDR(header); control; control = CMSG_NXTHDR(header, control)) {
#if TUNED
        if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SO_RXQ_OVFL) {
            memcpy(&into->overflows, CMSG_DATA(control), sizeof into->overflows);
        } else if (control->cmsg_level == IPPROTO_UDP && control->cmsg_type == OPTION_UDP_GRO) {
            int segment;
            memcpy(&segment, CMSG_DATA(control), sizeof segment);
            came->segment = (size_t)segment;
        }
#else
        (void)into;
        if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SCM_TIMESTAMP) {
            struct timeval time;
            memcpy(&time, CMSG_DATA(control), sizeof time);
            came->stamp = seconds(time);
        }
#endif
    }
}

static int datagrams_in(const arrival *came) {
    return came->segment && came->bytes.size ? (int)((came->bytes.size - 1) / came->segment) + 1 : 1;
}

/* Returns how many messages it added. */
static int read_some(int fd, space *into, int wanted) {
    message messages[AT_ONCE];
    struct iovec parts[AT_ONCE][2];
    union {
        char bytes[128];
        size_t alignment;
    } controls[AT_ONCE];
    arrival *arrivals = into->arrivals + into->count;
    int first_spill = into->spills_used;
    for (int i = 0; i < wanted; i++) {
        memset(&arrivals[i], 0, sizeof arrivals[i]);
        parts[i][0] = (struct iovec){into->cells[into->count + i], CELL_SIZE};
        parts[i][1] = (struct iovec){into->spills[first_spill + i] + CELL_SIZE, SPILL_SIZE - CELL_SIZE};
        messages[i].msg_hdr = (struct msghdr){.msg_name = &arrivals[i].from,
                                              .msg_namelen = sizeof arrivals[i].from,
                                              .msg_iov = parts[i],
                                              .msg_iovlen = 2,
                                              .msg_control = &controls[i],
                                              .msg_controllen = sizeof controls[i]};
    }
    /* Any error means "nothing now": on UDP the others are one-off reports of ICMP messages. */
    int done = receive_messages(fd, messages, wanted);
    for (int i = 0; i < done; i++, into->count++) {
        arrivals[i].bytes = (View){parts[i][0].iov_base, messages[i].msg_len};
        if (messages[i].msg_len > CELL_SIZE) {
            arrivals[i].bytes.data = memcpy(into->spills[first_spill + i], parts[i][0].iov_base, CELL_SIZE);
            into->spills_used = first_spill + i + 1;
        }
        read_controls(&messages[i].msg_hdr, &arrivals[i], into);
    }
#if TUNED
    /* One question about the last message costs less than a stamp on each. The others seem a little late. */
    struct timeval last;
    if (done > 0 && !ioctl(fd, SIOCGSTAMP, &last))
        for (int i = 0; i < done; i++)
            arrivals[i].stamp = seconds(last);
#endif
    return done < 0 ? 0 : done;
}

static int least(int a, int b) {
    return a < b ? a : b;
}

/* Returns whether more may be waiting. */
static bool fill(int fd, space *into, int limit) {
    into->count = into->spills_used = 0;
    into->overflows = 0;
    /* A message may hold many datagrams, so ask for few until this call has seen how full they are. */
    for (int wanted = 6, fullest = 1; wanted > 0;) {
        int done = read_some(fd, into, wanted);
        if (done < wanted)
            return false;
        for (const arrival *came = into->arrivals + into->count - done; done--; came++) {
            limit -= datagrams_in(came);
            fullest = datagrams_in(came) > fullest ? datagrams_in(came) : fullest;
        }
        int room = least(MOST_MESSAGES - into->count, SPILLS - into->spills_used);
        wanted = least(least(AT_ONCE, room), limit / fullest);
    }
    return true;
}

/* (datagrams, origin, stamp) for arrivals that share an origin. */
static PyObject *make_run(PyObject *memory, const arrival *first, const arrival *last) {
    Py_ssize_t count = 0;
    for (const arrival *came = first; came <= last; came++)
        count += datagrams_in(came);
    Batch *batch = batches->make(memory, count);
    if (!batch)
        return NULL;
    for (const arrival *came = first; came <= last; came++) {
        View left = came->bytes;
        for (int more = datagrams_in(came); --more; left.data += came->segment, left.size -= came->segment)
            batch_add(batch, left.data, came->segment);
        batch_add(batch, left.data, left.size);
    }
    int port = ntohs(last->from.any.sa_family == AF_INET ? last->from.v4.sin_port : last->from.v6.sin6_port);
    return Py_BuildValue("N(Ni)d", batch, host_text(&last->from), port, last->stamp);
}

/* If this fails, arrivals have no stamp. */
PyObject *net_start_stamping(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd;
    if (!PyArg_ParseTuple(args, "i", &fd))
        return NULL;
#if TUNED
    ioctl(fd, SIOCGSTAMP, &(struct timeval){0});
#else
    setsockopt(fd, SOL_SOCKET, SO_TIMESTAMP, &(int){1}, sizeof(int));
#endif
    Py_RETURN_NONE;
}

/* The memory of the call before, unless a batch or another thread still has it. Only pages that were
 * written are resident. */
static PyObject *take_memory(void) {
    static PyObject *latest;
    if (!latest || Py_REFCNT(latest) > 1) {
        Py_XDECREF(latest);
        latest = PyByteArray_FromStringAndSize(NULL, sizeof(space) + _Alignof(space));
    }
    return Py_XNewRef(latest);
}

PyObject *net_receive(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, limit;
    bool more;
    PyObject *memory;
    if (!PyArg_ParseTuple(args, "ii", &fd, &limit) || !(memory = take_memory()))
        return NULL;
    char *start = PyByteArray_AsString(memory);
    space *into = (space *)(start + -(uintptr_t)start % _Alignof(space));
    Py_BEGIN_ALLOW_THREADS
    more = fill(fd, into, limit);
    Py_END_ALLOW_THREADS
    PyObject *runs = PyList_New(0);
    const arrival *first = into->arrivals, *end = first + into->count;
    for (const arrival *last = first; runs && last < end; last++) {
        if (last + 1 < end && !memcmp(&last->from, &last[1].from, sizeof(address)))
            continue;
        PyObject *run = make_run(memory, first, last);
        if (!run || PyList_Append(runs, run) < 0)
            Py_CLEAR(runs);
        Py_XDECREF(run);
        first = last + 1;
    }
    PyObject *result = runs ? Py_BuildValue("NIN", runs, (unsigned)into->overflows, PyBool_FromLong(more)) : NULL;
    Py_DECREF(memory);
    return result;
}
