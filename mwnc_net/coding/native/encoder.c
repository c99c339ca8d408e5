#include "encoder.h"

#include <stdlib.h>
#include <string.h>

#include "gf.h"

static uint8_t *symbol_at(const Encoder *encoder, uint64_t index)
{
    return encoder->ring + index % encoder->capacity * encoder->stride;
}

static size_t length_of(const Encoder *encoder, uint64_t index)
{
    return encoder_offset(encoder, index + 1) - encoder_offset(encoder, index);
}

bool encoder_open(Encoder *encoder, uint32_t session, size_t payload, size_t capacity, uint64_t start)
{
    *encoder = (Encoder){.session = session, .payload = payload, .stride = symbol_stride(payload),
                         .capacity = capacity, .oldest = start, .loaded = start, .used = start};
    encoder->offsets = malloc(capacity * sizeof *encoder->offsets);
    encoder->memory = malloc(capacity * encoder->stride + ALIGNMENT);
    if (!encoder->offsets || !encoder->memory)
        return false;
    encoder->ring = encoder->memory + -(uintptr_t)encoder->memory % ALIGNMENT;
    return true;
}

void encoder_close(Encoder *encoder)
{
    free(encoder->offsets);
    free(encoder->memory);
}

uint64_t encoder_offset(const Encoder *encoder, uint64_t index)
{
    return index == encoder->loaded ? encoder->appended : encoder->offsets[index % encoder->capacity];
}

void encoder_append(Encoder *encoder, const uint8_t *data, size_t size)
{
    while (size) {
        size_t filled = encoder->loaded > encoder->used ? length_of(encoder, encoder->loaded - 1) : encoder->payload;
        if (filled == encoder->payload) {
            filled = 0;
            encoder->offsets[encoder->loaded++ % encoder->capacity] = encoder->appended;
            if (encoder->loaded - encoder->oldest > encoder->capacity)
                encoder->oldest++;
        }
        uint8_t *symbol = symbol_at(encoder, encoder->loaded - 1);
        size_t part = size < encoder->payload - filled ? size : encoder->payload - filled;
        memcpy(symbol + LENGTH_SIZE + filled, data, part);
        filled += part;
        put_number(symbol, LENGTH_SIZE, filled);
        memset(symbol + LENGTH_SIZE + filled, 0, encoder->stride - LENGTH_SIZE - filled);
        encoder->appended += part;
        data += part;
        size -= part;
    }
}

size_t encoder_packet_size(const Encoder *encoder, uint64_t index, uint32_t span)
{
    size_t longest = length_of(encoder, index);
    for (uint32_t i = 1; i < span && longest < encoder->payload; i++)
        if (length_of(encoder, index + i) > longest)
            longest = length_of(encoder, index + i);
    return HEADER_SIZE + LENGTH_SIZE + longest + CHECKSUM_SIZE;
}

static void combine(Encoder *encoder, uint8_t *out, size_t size, uint32_t slot, uint64_t index, uint32_t span)
{
    const uint8_t *rows[MAX_SPAN];
    uint8_t factors[MAX_SPAN];
    _Alignas(ALIGNMENT) uint8_t sum[MAX_PAYLOAD + LENGTH_SIZE + ALIGNMENT];
    const uint8_t *row = symbol_at(encoder, index), *end = encoder->ring + encoder->capacity * encoder->stride;
    for (uint32_t i = 0; i < span; i++) {
        rows[i] = row;
        row = row + encoder->stride == end ? encoder->ring : row + encoder->stride;
    }
    packet_coefficients(slot, factors, span);
    gf_dot(sum, rows, factors, span, symbol_stride(size - LENGTH_SIZE));
    memcpy(out, sum, size);
    encoder->operations += span;
}

void encoder_write(Encoder *encoder, uint8_t *out, size_t size, uint32_t slot, uint32_t stamp, uint16_t relay,
                   uint64_t index, uint32_t span)
{
    size_t checked = size - CHECKSUM_SIZE;
    out[0] = MAGIC;
    out[AT_KIND] = VERSION << 4 | KIND_DATA;
    put_number(out + AT_SESSION, 4, encoder->session);
    put_number(out + AT_SLOT, 4, slot);
    put_number(out + AT_STAMP, 4, stamp);
    put_number(out + AT_INDEX, 6, index);
    put_number(out + AT_SPAN, 2, span);
    put_number(out + AT_RELAY, 2, relay);
    if (span)
        combine(encoder, out + HEADER_SIZE, checked - HEADER_SIZE, slot, index, span);
    else
        memcpy(out + HEADER_SIZE, symbol_at(encoder, index), checked - HEADER_SIZE);
    put_number(out + checked, CHECKSUM_SIZE, crc32c(out, checked));
    uint64_t end = index + (span ? span : 1);
    if (end > encoder->used)
        encoder->used = end;
}
