#include "binding.h"

bool batch_open(Batch *batch, PyObject *list)
{
    if (!(batch->owner = PySequence_Tuple(list)))
        return false;
    batch->count = PyTuple_Size(batch->owner);
    bool good = (batch->views = PyMem_New(View, (size_t)batch->count));
    if (!good)
        PyErr_NoMemory();
    for (Py_ssize_t i = 0; good && i < batch->count; i++) {
        char *data = NULL;
        Py_ssize_t size = 0;
        good = !PyBytes_AsStringAndSize(PyTuple_GetItem(batch->owner, i), &data, &size);
        batch->views[i] = (View){(const uint8_t *)data, (size_t)size};
    }
    if (!good)
        batch_close(batch);
    return good;
}

void batch_close(Batch *batch)
{
    PyMem_Free(batch->views);
    Py_DECREF(batch->owner);
}

/* Sums of a few wire values pass, and stay far from overflow. */
int to_index(PyObject *object, void *index)
{
    long long value = PyLong_AsLongLong(object);
    if (value == -1 && PyErr_Occurred())
        return 0;
    *(uint64_t *)index = (uint64_t)value;
    return require(value >= 0 && (uint64_t)value <= 256 * MAX_INDEX, "index out of range");
}

bool require(bool condition, const char *complaint)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, complaint);
    return condition;
}

void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF((PyObject *)type);
}
