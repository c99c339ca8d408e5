/* What the Python types of this module share. An object serves one thread at a time. */
#ifndef MWNC_BINDING_H
#define MWNC_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#include "packet.h"

enum { MAX_WINDOW = 1 << 22 };

extern PyType_Spec encoder_spec, decoder_spec, intake_spec;

#define COUNTER(type, field) {#field, T_ULONGLONG, offsetof(type, core.field), READONLY, NULL}

typedef struct {
    const uint8_t *data;
    size_t size;
} View;

/* The bytes of a list of datagrams, readable without the GIL while `owner` holds them. */
typedef struct {
    PyObject *owner;
    Py_ssize_t count;
    View *views;
} Batch;

bool batch_open(Batch *batch, PyObject *list);
void batch_close(Batch *batch);

/* A converter for the O& format: a symbol index. */
int to_index(PyObject *object, void *index);
bool require(bool condition, const char *complaint);
void free_object(PyObject *self);

#endif
