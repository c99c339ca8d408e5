#include "binding.h"
#include "encoder.h"

enum { MAX_PACKETS = 1 << 16 };

typedef struct {
    PyObject_HEAD
    Encoder core;
} EncoderObject;

typedef struct {
    uint8_t *out;
    size_t size;
    uint64_t index;
    uint32_t span;
} Order;

static Encoder *core(PyObject *self)
{
    return &((EncoderObject *)self)->core;
}

static void dealloc(PyObject *self)
{
    encoder_close(core(self));
    free_object(self);
}

static PyObject *create(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    unsigned int session;
    Py_ssize_t payload, capacity;
    uint64_t start = 0;
    if (!PyArg_ParseTuple(args, "Inn|O&", &session, &payload, &capacity, to_index, &start) ||
        !require(payload > 0 && payload <= MAX_PAYLOAD, "payload out of range") ||
        !require(capacity > 0 && capacity <= MAX_WINDOW, "capacity out of range"))
        return NULL;
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !encoder_open(core(self), session, (size_t)payload, (size_t)capacity, start)) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return self;
}

static PyObject *append(PyObject *self, PyObject *data)
{
    Py_buffer view;
    if (PyObject_GetBuffer(data, &view, PyBUF_SIMPLE))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    encoder_append(core(self), view.buf, (size_t)view.len);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

static PyObject *offset(PyObject *self, PyObject *argument)
{
    uint64_t index;
    if (!to_index(argument, &index) ||
        !require(index >= core(self)->oldest && index <= core(self)->loaded, "symbol not in the ring"))
        return NULL;
    return PyLong_FromUnsignedLongLong(encoder_offset(core(self), index));
}

/* Appends one unwritten packet to `list` for each that the step asks for, and notes what belongs in it. */
static bool order_step(const Encoder *encoder, PyObject *step, PyObject *list, Order **orders)
{
    uint64_t index;
    int span, count;
    Py_ssize_t made = PyList_Size(list);
    if (!require(PyTuple_Check(step), "a step is a tuple") ||
        !PyArg_ParseTuple(step, "O&ii", to_index, &index, &span, &count) ||
        !require(span >= 0 && span <= MAX_SPAN, "span out of range") ||
        !require(count >= 0 && count <= MAX_PACKETS - made, "count out of range") ||
        !require(index >= encoder->oldest && index + (uint64_t)(span ? span : count) <= encoder->loaded,
                 "symbols not in the ring"))
        return false;
    Order *grown = PyMem_Realloc(*orders, (size_t)(made + count) * sizeof(Order));
    if (!grown) {
        PyErr_NoMemory();
        return false;
    }
    *orders = grown;
    for (Order *order = grown + made; order < grown + made + count; order++, index += !span) {
        size_t size = encoder_packet_size(encoder, index, (uint32_t)span);
        PyObject *packet = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
        bool added = packet && !PyList_Append(list, packet);
        Py_XDECREF(packet);
        if (!added)
            return false;
        *order = (Order){(uint8_t *)PyBytes_AsString(packet), size, index, (uint32_t)span};
    }
    return true;
}

static PyObject *packets(PyObject *self, PyObject *args)
{
    unsigned int slot, stamp;
    unsigned short relay;
    PyObject *plan, *list;
    Order *orders = NULL;
    if (!PyArg_ParseTuple(args, "IIHO!", &slot, &stamp, &relay, &PyList_Type, &plan) || !(list = PyList_New(0)))
        return NULL;
    for (Py_ssize_t i = 0; list && i < PyList_Size(plan); i++)
        if (!order_step(core(self), PyList_GetItem(plan, i), list, &orders))
            Py_CLEAR(list);
    if (list) {
        Py_ssize_t count = PyList_Size(list);
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++)
            encoder_write(core(self), orders[i].out, orders[i].size, slot++, stamp, relay, orders[i].index,
                          orders[i].span);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(orders);
    return list;
}

static PyMethodDef methods[] = {
    {"append", append, METH_O, NULL},
    {"offset", offset, METH_O, NULL},
    {"packets", packets, METH_VARARGS, NULL},
    {0},
};

static PyMemberDef members[] = {
    COUNTER(EncoderObject, oldest),
    COUNTER(EncoderObject, loaded),
    COUNTER(EncoderObject, operations),
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, create}, {Py_tp_dealloc, dealloc}, {Py_tp_methods, methods}, {Py_tp_members, members}, {0},
};

PyType_Spec encoder_spec = {"mwnc_net.coding.Encoder", sizeof(EncoderObject), 0, Py_TPFLAGS_DEFAULT, slots};
