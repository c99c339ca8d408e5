/* The per-packet loops of sealing.py. The cipher is the caller's: nothing here is cryptography. */
#include "call.h"

#include <string.h>

/* A sealed datagram starts with its nonce. The first bytes of that name the key, and the rest count. */
enum { NONCE_SIZE = 12, KEY_NAME_SIZE = 9, TAG_SIZE = 16, COUNTS = 1 << 24 };

static const BatchApi *batches;

/* The next datagram, and the place for its result. */
static void fetch_next(const Batch *batch, Py_ssize_t current, const uint8_t *out)
{
    batch_prefetch(batch, current, SIZE_MAX);
    prefetch(out, batch->views[current].size, batch->views[current].size);
}

/* An empty batch for as many datagrams as `like` has, each up to `growth` longer. */
static Batch *batch_like(const Batch *like, size_t growth, uint8_t **out)
{
    size_t size = batch_size(like) + (size_t)like->count * growth;
    PyObject *memory = PyByteArray_FromStringAndSize(NULL, (Py_ssize_t)size);
    if (!memory)
        return NULL;
    *out = (uint8_t *)PyByteArray_AsString(memory);
    Batch *batch = batches->make(memory, like->count);
    Py_DECREF(memory);
    return batch;
}

static PyObject *seal_all(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *datagrams, *encrypt, *name;
    Py_ssize_t first;
    Batch *plain, *sealed = NULL;
    uint8_t *out = NULL;
    if (!PyArg_ParseTuple(args, "OOSn", &datagrams, &encrypt, &name, &first) || !(plain = batches->from(datagrams)))
        return NULL;
    PyObject *arguments = NULL;
    if (PyBytes_Size(name) != KEY_NAME_SIZE || first < 0 || first > COUNTS - plain->count)
        PyErr_SetString(PyExc_ValueError, "these datagrams do not fit the nonces of one key");
    else if ((arguments = call_arguments()))
        sealed = batch_like(plain, NONCE_SIZE + TAG_SIZE, &out);
    for (Py_ssize_t i = 0; sealed && i < plain->count; i++) {
        fetch_next(plain, i, out);
        memcpy(out, PyBytes_AsString(name), KEY_NAME_SIZE);
        for (int at = KEY_NAME_SIZE; at < NONCE_SIZE; at++)
            out[at] = (uint8_t)((first + i) >> 8 * (NONCE_SIZE - 1 - at));
        View body = {out + NONCE_SIZE, plain->views[i].size + TAG_SIZE};
        batch_add(sealed, out, NONCE_SIZE + body.size);
        if (!call(encrypt, arguments, (View){out, NONCE_SIZE}, plain->views[i], body))
            Py_CLEAR(sealed);
        out += NONCE_SIZE + body.size;
    }
    Py_XDECREF(arguments);
    batch_drop(plain);
    return (PyObject *)sealed;
}

typedef struct {
    PyObject *known, *unknown, *refusal, *arguments;
    /* The last key found, since a batch nearly always has just one. */
    PyObject *decrypt;
    uint8_t name[KEY_NAME_SIZE];
} Opener;

enum { FAILED = -2, REFUSED = -1 };

static int find_key(Opener *opener, const uint8_t *bytes)
{
    if (opener->decrypt && !memcmp(opener->name, bytes, KEY_NAME_SIZE))
        return 0;
    Py_CLEAR(opener->decrypt);
    memcpy(opener->name, bytes, KEY_NAME_SIZE);
    PyObject *name = view_bytes((View){bytes, KEY_NAME_SIZE});
    opener->decrypt = name ? Py_XNewRef(PyDict_GetItemWithError(opener->known, name)) : NULL;
    Py_XDECREF(name);
    return PyErr_Occurred() ? -1 : 0;
}

static Py_ssize_t open_unknown(Opener *opener, View datagram, uint8_t *out)
{
    Py_CLEAR(opener->decrypt); /* The call may forget that key. */
    PyObject *plain = PyObject_CallFunction(opener->unknown, "y#", datagram.data, (Py_ssize_t)datagram.size);
    Py_ssize_t size = plain == Py_None ? REFUSED : FAILED;
    if (plain && PyBytes_Check(plain) && (size_t)PyBytes_Size(plain) <= datagram.size)
        memcpy(out, PyBytes_AsString(plain), (size_t)(size = PyBytes_Size(plain)));
    else if (plain && plain != Py_None)
        PyErr_SetString(PyExc_ValueError, "a plain datagram is bytes, and no longer than the sealed one");
    Py_XDECREF(plain);
    return size;
}

/* The size of the plain datagram now at `out`, or REFUSED, or FAILED with an exception. */
static Py_ssize_t open_one(Opener *opener, View datagram, uint8_t *out)
{
    bool whole = datagram.size >= NONCE_SIZE + TAG_SIZE;
    if (whole && find_key(opener, datagram.data))
        return FAILED;
    if (!whole || !opener->decrypt)
        return open_unknown(opener, datagram, out);
    View body = {datagram.data + NONCE_SIZE, datagram.size - NONCE_SIZE};
    View plain = {out, body.size - TAG_SIZE};
    if (call(opener->decrypt, opener->arguments, (View){datagram.data, NONCE_SIZE}, body, plain))
        return (Py_ssize_t)plain.size;
    if (!PyErr_ExceptionMatches(opener->refusal))
        return FAILED;
    PyErr_Clear();
    return REFUSED;
}

static PyObject *open_all(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *datagrams;
    Opener opener = {0};
    Batch *sealed;
    uint8_t *out = NULL;
    if (!PyArg_ParseTuple(args, "OO!OO", &datagrams, &PyDict_Type, &opener.known, &opener.unknown,
                          &opener.refusal) ||
        !(sealed = batches->from(datagrams)))
        return NULL;
    Batch *plain = (opener.arguments = call_arguments()) ? batch_like(sealed, 0, &out) : NULL;
    for (Py_ssize_t i = 0; plain && i < sealed->count; i++) {
        fetch_next(sealed, i, out);
        Py_ssize_t size = open_one(&opener, sealed->views[i], out);
        if (size == FAILED) {
            Py_CLEAR(plain);
        } else if (size != REFUSED) {
            batch_add(plain, out, (size_t)size);
            out += size;
        }
    }
    Py_XDECREF(opener.decrypt);
    Py_XDECREF(opener.arguments);
    batch_drop(sealed);
    return (PyObject *)plain;
}

static PyMethodDef functions[] = {
    {"seal_all", seal_all, METH_VARARGS, NULL},
    {"open_all", open_all, METH_VARARGS, NULL},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "mwnc_net.security._native", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void)
{
    return call_init() && (batches = import_batch_api()) ? PyModule_Create(&definition) : NULL;
}
