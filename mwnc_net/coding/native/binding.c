#include "binding.h"

/* Sums of a few wire values pass, and stay far from overflow. */
int to_index(PyObject *object, void *index)
{
    long long value = PyLong_AsLongLong(object);
    if (value == -1 && PyErr_Occurred())
        return 0;
    *(uint64_t *)index = (uint64_t)value;
    return require(value >= 0 && (uint64_t)value <= 256 * MAX_INDEX, "index out of range");
}

bool append_view(PyObject *list, View view)
{
    PyObject *bytes = view_bytes(view);
    bool appended = bytes && !PyList_Append(list, bytes);
    Py_XDECREF(bytes);
    return appended;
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
