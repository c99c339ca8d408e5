/* Part of a decoder's sheet, as a read-only buffer that keeps the sheet from being used again. */
#include "binding.h"

typedef struct {
    PyObject_HEAD
    Sheet *sheet;
    View view;
} Loan;

static int get_buffer(PyObject *self, Py_buffer *buffer, int flags)
{
    View view = ((Loan *)self)->view;
    return PyBuffer_FillInfo(buffer, self, (void *)view.data, (Py_ssize_t)view.size, 1, flags);
}

static void dealloc(PyObject *self)
{
    sheet_return(((Loan *)self)->sheet);
    free_object(self);
}

PyObject *loan_view(Sheet *sheet, View view)
{
    static PyType_Slot slots[] = {{Py_bf_getbuffer, get_buffer}, {Py_tp_dealloc, dealloc}, {0}};
    static PyType_Spec spec = {"mwnc_net.coding.Loan", sizeof(Loan), 0,
                               Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots};
    static PyTypeObject *type;
    Loan *loan = NULL;
    if (type || (type = (PyTypeObject *)PyType_FromSpec(&spec)))
        loan = (Loan *)PyType_GenericAlloc(type, 0);
    if (!loan) {
        sheet_return(sheet);
        return NULL;
    }
    loan->sheet = sheet;
    loan->view = view;
    PyObject *memory = PyMemoryView_FromObject((PyObject *)loan);
    Py_DECREF((PyObject *)loan);
    return memory;
}
