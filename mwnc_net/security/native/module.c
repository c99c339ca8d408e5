/* The per-packet loops of sealing.py. The cipher is the caller's: nothing here is cryptography. */
#include <Python.h>

#include <string.h>

/* A sealed datagram starts with its nonce. The first bytes of that name the key, and the rest count. */
enum { NONCE_SIZE = 12, KEY_NAME_SIZE = 9, COUNTS = 1 << 24 };

static PyObject *seal_one(PyObject *encrypt, const char *nonce, PyObject *datagram)
{
    PyObject *sealed = NULL, *head = PyBytes_FromStringAndSize(nonce, NONCE_SIZE);
    PyObject *body = head ? PyObject_CallFunctionObjArgs(encrypt, head, datagram, Py_None, NULL) : NULL;
    char *bytes;
    Py_ssize_t size;
    if (body && !PyBytes_AsStringAndSize(body, &bytes, &size))
        sealed = PyBytes_FromStringAndSize(NULL, NONCE_SIZE + size);
    if (sealed) {
        char *out = PyBytes_AsString(sealed);
        memcpy(out, nonce, NONCE_SIZE);
        memcpy(out + NONCE_SIZE, bytes, (size_t)size);
    }
    Py_XDECREF(head);
    Py_XDECREF(body);
    return sealed;
}

static PyObject *seal_all(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *datagrams, *encrypt, *name;
    Py_ssize_t first;
    if (!PyArg_ParseTuple(args, "O!OSn", &PyList_Type, &datagrams, &encrypt, &name, &first))
        return NULL;
    Py_ssize_t count = PyList_Size(datagrams);
    if (PyBytes_Size(name) != KEY_NAME_SIZE || first < 0 || first > COUNTS - count)
        return PyErr_Format(PyExc_ValueError, "these datagrams do not fit the nonces of one key");

    char nonce[NONCE_SIZE];
    memcpy(nonce, PyBytes_AsString(name), KEY_NAME_SIZE);
    PyObject *result = PyList_New(count);
    for (Py_ssize_t i = 0; result && i < count; i++) {
        for (int at = KEY_NAME_SIZE; at < NONCE_SIZE; at++)
            nonce[at] = (char)((first + i) >> 8 * (NONCE_SIZE - 1 - at));
        PyObject *datagram = Py_XNewRef(PyList_GetItem(datagrams, i));
        PyObject *sealed = datagram ? seal_one(encrypt, nonce, datagram) : NULL;
        Py_XDECREF(datagram);
        if (!sealed || PyList_SetItem(result, i, sealed))
            Py_CLEAR(result);
    }
    return result;
}

typedef struct {
    PyObject *known, *unknown, *refusal;
    /* The last key found, since a batch nearly always has just one. */
    PyObject *decrypt;
    char name[KEY_NAME_SIZE];
} Opener;

static int find_key(Opener *opener, const char *bytes)
{
    if (opener->decrypt && !memcmp(opener->name, bytes, KEY_NAME_SIZE))
        return 0;
    Py_CLEAR(opener->decrypt);
    memcpy(opener->name, bytes, KEY_NAME_SIZE);
    PyObject *name = PyBytes_FromStringAndSize(bytes, KEY_NAME_SIZE);
    opener->decrypt = name ? Py_XNewRef(PyDict_GetItemWithError(opener->known, name)) : NULL;
    Py_XDECREF(name);
    return PyErr_Occurred() ? -1 : 0;
}

/* The plain datagram, None if it is refused, or NULL with an exception. */
static PyObject *open_one(Opener *opener, PyObject *datagram)
{
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(datagram, &bytes, &size) || (size >= NONCE_SIZE && find_key(opener, bytes)))
        return NULL;
    if (size < NONCE_SIZE || !opener->decrypt) {
        Py_CLEAR(opener->decrypt); /* The call may forget that key. */
        return PyObject_CallFunctionObjArgs(opener->unknown, datagram, NULL);
    }
    PyObject *nonce = PyBytes_FromStringAndSize(bytes, NONCE_SIZE);
    PyObject *body = nonce ? PyBytes_FromStringAndSize(bytes + NONCE_SIZE, size - NONCE_SIZE) : NULL;
    PyObject *plain = body ? PyObject_CallFunctionObjArgs(opener->decrypt, nonce, body, Py_None, NULL) : NULL;
    Py_XDECREF(nonce);
    Py_XDECREF(body);
    if (plain || !PyErr_ExceptionMatches(opener->refusal))
        return plain;
    PyErr_Clear();
    return Py_NewRef(Py_None);
}

static PyObject *open_all(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *datagrams;
    Opener opener = {0};
    if (!PyArg_ParseTuple(args, "O!O!OO", &PyList_Type, &datagrams, &PyDict_Type, &opener.known,
                          &opener.unknown, &opener.refusal))
        return NULL;
    PyObject *result = PyList_New(0);
    for (Py_ssize_t i = 0; result && i < PyList_Size(datagrams); i++) {
        PyObject *datagram = Py_NewRef(PyList_GetItem(datagrams, i));
        PyObject *plain = open_one(&opener, datagram);
        Py_DECREF(datagram);
        if (!plain || (plain != Py_None && PyList_Append(result, plain)))
            Py_CLEAR(result);
        Py_XDECREF(plain);
    }
    Py_XDECREF(opener.decrypt);
    return result;
}

static PyMethodDef functions[] = {
    {"seal_all", seal_all, METH_VARARGS, NULL},
    {"open_all", open_all, METH_VARARGS, NULL},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "mwnc_net.security._native",
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
