/* A ring of symbols, and the packets made from them. Plain C. */
#ifndef MWNC_ENCODER_H
#define MWNC_ENCODER_H

#include "packet.h"

typedef struct {
    uint32_t session;
    size_t payload, stride, capacity;
    uint64_t oldest, loaded;
    uint64_t used; /* a packet has covered symbols up to here, so they can no longer grow */
    uint64_t appended, operations;
    uint64_t *offsets;
    uint8_t *memory, *ring;
} Encoder;

bool encoder_open(Encoder *encoder, uint32_t session, size_t payload, size_t capacity, uint64_t start);
void encoder_close(Encoder *encoder);
void encoder_append(Encoder *encoder, const uint8_t *data, size_t size);
uint64_t encoder_offset(const Encoder *encoder, uint64_t index);

/* The two calls below want `index .. index + max(span, 1)` within `oldest .. loaded`. */
size_t encoder_packet_size(const Encoder *encoder, uint64_t index, uint32_t span);
void encoder_write(Encoder *encoder, uint8_t *out, size_t size, uint32_t slot, uint32_t stamp, uint16_t relay,
                   uint64_t index, uint32_t span);

#endif
