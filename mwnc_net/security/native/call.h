/* Calls a cipher on memory of ours, many times, without making objects for each call. */
#ifndef MWNC_CALL_H
#define MWNC_CALL_H

#include "../../coding/native/batch.h"

#include <stdbool.h>

bool call_init(void);

/* The arguments (nonce, input, None, output), to be used again for each call. */
PyObject *call_arguments(void);

/* The cipher must keep no view of its arguments. False with an exception if it raised one. */
bool call(PyObject *cipher, PyObject *arguments, View nonce, View input, View output);

#endif
