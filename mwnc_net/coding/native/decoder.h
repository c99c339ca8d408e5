/* Incremental Gaussian elimination over a moving window. Plain C.
 *
 * Each symbol has a cell, which is a hole, or known, or the pivot of one equation: the oldest symbol in it,
 * with coefficient 1. The marks keep the order oldest <= taken <= decoded <= scanned <= seen. */
#ifndef MWNC_DECODER_H
#define MWNC_DECODER_H

#include "packet.h"

typedef struct {
    uint8_t *symbol;       /* NULL in a hole */
    uint8_t *coefficients; /* NULL once the symbol is known */
    size_t width;          /* of the equation, from this symbol on */
} Cell;

typedef struct {
    size_t payload, stride, window, history;
    uint64_t oldest, taken, decoded, seen;
    uint64_t scanned, reach; /* the equations of decoded .. scanned use no symbol from `reach` on */
    uint64_t operations;
    uint64_t mask;
    Cell *cells;
    void *spare; /* freed symbols, linked through their first bytes; the latest is still in the cache */
} Decoder;

bool decoder_open(Decoder *decoder, size_t payload, size_t window, size_t history, uint64_t start);
void decoder_close(Decoder *decoder);

/* A packet that is useless, out of range, or met by a failed allocation counts as lost. */
void decoder_feed(Decoder *decoder, const Packet *packet);

/* These two want `count` at most decoded - taken. */
size_t decoder_content_size(const Decoder *decoder, size_t count);
void decoder_take(Decoder *decoder, size_t count, uint8_t *out);

void decoder_skip(Decoder *decoder, uint64_t index);
uint64_t decoder_missing(const Decoder *decoder, uint64_t start, uint64_t end);

#endif
