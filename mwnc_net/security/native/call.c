#include "call.h"

enum { NONCE, INPUT, ASSOCIATED, OUTPUT, ARGUMENTS };

/* A buffer that shows other memory in each call, and none between calls. */
typedef struct {
    PyObject_HEAD
    View view;
    bool writable;
} Pane;

static PyTypeObject *pane_type;

static int get_buffer(PyObject *self, Py_buffer *buffer, int flags)
{
    Pane *pane = (Pane *)self;
    void *data = pane->view.size ? (void *)pane->view.data : pane;
    return PyBuffer_FillInfo(buffer, self, data, (Py_ssize_t)pane->view.size, !pane->writable, flags);
}

bool call_init(void)
{
    static PyType_Slot slots[] = {{Py_bf_getbuffer, get_buffer}, {0}};
    static PyType_Spec spec = {"mwnc_net.security.Pane", sizeof(Pane), 0, Py_TPFLAGS_DEFAULT, slots};
    return pane_type || (pane_type = (PyTypeObject *)PyType_FromSpec(&spec));
}

PyObject *call_arguments(void)
{
    PyObject *arguments = PyTuple_New(ARGUMENTS);
    for (int at = 0; arguments && at < ARGUMENTS; at++) {
        PyObject *argument = at == ASSOCIATED ? Py_NewRef(Py_None) : PyType_GenericAlloc(pane_type, 0);
        if (!argument || PyTuple_SetItem(arguments, at, argument))
            Py_CLEAR(arguments);
    }
    return arguments;
}

bool call(PyObject *cipher, PyObject *arguments, View nonce, View input, View output)
{
    Pane *first = (Pane *)PyTuple_GetItem(arguments, NONCE), *from = (Pane *)PyTuple_GetItem(arguments, INPUT),
         *to = (Pane *)PyTuple_GetItem(arguments, OUTPUT);
    first->view = nonce;
    from->view = input;
    to->view = output;
    to->writable = true;
    PyObject *result = PyObject_Call(cipher, arguments, NULL);
    first->view = from->view = to->view = (View){0};
    Py_XDECREF(result);
    return result != NULL;
}
