#include "binding.h"

static PyTypeObject *batch_type;

Batch *batch_make(PyObject *owner, Py_ssize_t room)
{
    Batch *batch = (Batch *)PyType_GenericAlloc(batch_type, room);
    if (batch)
        batch->owner = Py_NewRef(owner);
    return batch;
}

static Batch *join(PyObject *parts)
{
    Py_ssize_t room = 0, count = PyTuple_Size(parts);
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *part = PyTuple_GetItem(parts, i);
        if (!Py_IS_TYPE(part, batch_type) && !PyBytes_CheckExact(part))
            return (Batch *)PyErr_Format(PyExc_TypeError, "a datagram must be bytes");
        room += Py_IS_TYPE(part, batch_type) ? ((Batch *)part)->count : 1;
    }
    Batch *batch = batch_make(parts, room);
    for (Py_ssize_t i = 0; batch && i < count; i++) {
        PyObject *part = PyTuple_GetItem(parts, i);
        if (Py_IS_TYPE(part, batch_type))
            for (Py_ssize_t at = 0; at < ((Batch *)part)->count; at++)
                batch->views[batch->count++] = ((Batch *)part)->views[at];
        else
            batch_add(batch, PyBytes_AsString(part), (size_t)PyBytes_Size(part));
    }
    return batch;
}

Batch *batch_from(PyObject *datagrams)
{
    if (Py_IS_TYPE(datagrams, batch_type))
        return (Batch *)Py_NewRef(datagrams);
    PyObject *parts = PySequence_Tuple(datagrams);
    Batch *batch = parts ? join(parts) : NULL;
    Py_XDECREF(parts);
    return batch;
}

static PyObject *create(PyTypeObject *Py_UNUSED(type), PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *parts;
    return PyArg_ParseTuple(args, "O", &parts) ? (PyObject *)batch_from(parts) : NULL;
}

static void dealloc(PyObject *self)
{
    Py_DECREF(((Batch *)self)->owner);
    free_object(self);
}

static Py_ssize_t length(PyObject *self)
{
    return ((Batch *)self)->count;
}

static PyObject *item(PyObject *self, Py_ssize_t index)
{
    if (index < 0 || index >= length(self)) {
        PyErr_SetString(PyExc_IndexError, "no such datagram");
        return NULL;
    }
    return view_bytes(((Batch *)self)->views[index]);
}

static PyObject *subscript(PyObject *self, PyObject *key)
{
    Py_ssize_t start, stop, step;
    if (!PySlice_Check(key)) {
        start = PyNumber_AsSsize_t(key, PyExc_IndexError);
        return start == -1 && PyErr_Occurred() ? NULL : item(self, start < 0 ? start + length(self) : start);
    }
    if (PySlice_Unpack(key, &start, &stop, &step))
        return NULL;
    Py_ssize_t count = PySlice_AdjustIndices(length(self), &start, &stop, step);
    Batch *part = batch_make(((Batch *)self)->owner, count);
    for (Py_ssize_t i = 0; part && i < count; i++)
        part->views[part->count++] = ((Batch *)self)->views[start + i * step];
    return (PyObject *)part;
}

static PyObject *compare(PyObject *self, PyObject *other, int how)
{
    PyObject *list = PySequence_List(self);
    PyObject *result = list ? PyObject_RichCompare(list, other, how) : NULL;
    Py_XDECREF(list);
    return result;
}

static PyObject *size(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(batch_size((Batch *)self));
}

static PyGetSetDef properties[] = {{"size", size, NULL, NULL, NULL}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, create},  {Py_tp_dealloc, dealloc},     {Py_sq_length, length},
    {Py_sq_item, item},   {Py_mp_subscript, subscript}, {Py_tp_getset, properties},
    {Py_tp_richcompare, compare},
    {0},
};

bool add_batch_type(PyObject *module)
{
    static PyType_Spec spec = {"mwnc_net.coding.Batch", offsetof(Batch, views), sizeof(View), Py_TPFLAGS_DEFAULT,
                               slots};
    static BatchApi api = {batch_make, batch_from};
    if (!batch_type && !(batch_type = (PyTypeObject *)PyType_FromSpec(&spec)))
        return false;
    PyObject *capsule = PyCapsule_New(&api, BATCH_API, NULL);
    bool added =
        capsule && !PyModule_AddObjectRef(module, "_batch_api", capsule) && !PyModule_AddType(module, batch_type);
    Py_XDECREF(capsule);
    return added;
}
