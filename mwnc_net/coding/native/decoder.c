#include "decoder.h"

#include <stdlib.h>
#include <string.h>

#include "gf.h"

/* Subtracting an equation can lengthen the one in hand. One that outgrows this is dropped. */
enum { WORK = 2 * MAX_SPAN };

static Cell *cell_at(const Decoder *decoder, uint64_t index)
{
    return &decoder->cells[index & decoder->mask];
}

static uint64_t window_end(const Decoder *decoder)
{
    return decoder->taken + decoder->window;
}

static uint8_t *new_symbol(Decoder *decoder)
{
    void *symbol = decoder->spare;
    if (symbol)
        memcpy(&decoder->spare, symbol, sizeof symbol);
    else if (posix_memalign(&symbol, ALIGNMENT, decoder->stride))
        return NULL;
    return symbol;
}

static void release(Decoder *decoder, uint8_t *symbol)
{
    memcpy(symbol, &decoder->spare, sizeof decoder->spare);
    decoder->spare = symbol;
}

static void forget_before(Decoder *decoder, uint64_t index)
{
    uint64_t end = index < window_end(decoder) ? index : window_end(decoder);
    for (uint64_t at = decoder->oldest; at < end; at++) {
        Cell *cell = cell_at(decoder, at);
        if (cell->symbol) {
            release(decoder, cell->symbol);
            free(cell->coefficients);
            *cell = (Cell){0};
        }
    }
    decoder->oldest = index;
}

bool decoder_open(Decoder *decoder, size_t payload, size_t window, size_t history, uint64_t start)
{
    size_t cells = 1;
    while (cells < window + history)
        cells *= 2;
    *decoder = (Decoder){.payload = payload, .stride = symbol_stride(payload), .window = window,
                         .history = history, .oldest = start, .taken = start, .decoded = start, .seen = start,
                         .scanned = start, .mask = cells - 1, .cells = calloc(cells, sizeof(Cell))};
    return decoder->cells;
}

void decoder_close(Decoder *decoder)
{
    if (decoder->cells)
        forget_before(decoder, window_end(decoder));
    while (decoder->spare)
        free(new_symbol(decoder));
    free(decoder->cells);
}

/* Back-substitution, newest first. No equation in decoded .. scanned reaches past it. */
static void solve(Decoder *decoder)
{
    const uint8_t *rows[WORK];
    for (uint64_t at = decoder->scanned; at-- > decoder->decoded;) {
        Cell *cell = cell_at(decoder, at);
        if (!cell->coefficients)
            continue;
        for (size_t i = 0; i < cell->width; i++)
            rows[i] = cell_at(decoder, at + i)->symbol;
        gf_dot(cell->symbol, rows, cell->coefficients, cell->width, decoder->stride);
        decoder->operations += cell->width - 1;
        free(cell->coefficients);
        cell->coefficients = NULL;
    }
    decoder->decoded = decoder->scanned;
}

static void advance(Decoder *decoder)
{
    while (decoder->seen < window_end(decoder) && cell_at(decoder, decoder->seen)->symbol)
        decoder->seen++;
    while (decoder->scanned < decoder->seen) {
        const Cell *cell = cell_at(decoder, decoder->scanned);
        if (cell->coefficients && decoder->scanned + cell->width > decoder->reach)
            decoder->reach = decoder->scanned + cell->width;
        if (++decoder->scanned >= decoder->reach)
            solve(decoder);
    }
}

/* Reduces the equation `symbol` = sum of work[i] * symbol (start + i) until its oldest term is a hole, and
 * stores it there. Only coefficients are touched on the way, so the bytes cost one fused dot product, and a
 * useless equation costs none. Takes over `symbol`. */
static void eliminate(Decoder *decoder, uint8_t *symbol, uint8_t work[WORK], uint64_t start, size_t width)
{
    const uint8_t *rows[WORK + 1];
    uint8_t factors[WORK + 1];
    size_t terms = 1, at = 0;
    rows[0] = symbol;
    factors[0] = 1;
    for (; at < width; at++) {
        const Cell *cell = cell_at(decoder, start + at);
        if (!work[at])
            continue;
        if (!cell->symbol)
            break;
        rows[terms] = cell->symbol;
        factors[terms++] = work[at];
        if (!cell->coefficients)
            continue;
        if (at + cell->width > WORK) {
            at = width;
            break;
        }
        if (at + cell->width > width) {
            memset(work + width, 0, at + cell->width - width);
            width = at + cell->width;
        }
        gf_dot(work + at, (const uint8_t *[]){work + at, cell->coefficients}, (uint8_t[]){1, work[at]}, 2,
               cell->width);
    }

    uint8_t *coefficients = NULL;
    if (at >= width || (width - at > 1 && !(coefficients = malloc(width - at)))) {
        release(decoder, symbol);
        return;
    }
    uint8_t scale = gf_inverse(work[at]);
    if (coefficients)
        gf_dot(coefficients, (const uint8_t *[]){work + at}, &scale, 1, width - at);
    gf_dot(factors, (const uint8_t *[]){factors}, &scale, 1, terms);
    gf_dot(symbol, rows, factors, terms, decoder->stride);
    decoder->operations += terms;
    *cell_at(decoder, start + at) = (Cell){symbol, coefficients, width - at};
}

static bool is_wanted(const Decoder *decoder, const Packet *packet)
{
    uint64_t end = packet_end(packet);
    if (packet->index < decoder->oldest || end > window_end(decoder) || end <= decoder->decoded ||
        packet->size > LENGTH_SIZE + decoder->payload)
        return false;
    if (!packet->span) {
        const Cell *cell = cell_at(decoder, packet->index);
        return !cell->symbol || cell->coefficients;
    }
    /* A combination helps if it covers a hole, or an equation that can lead it to one past its own end. */
    for (uint64_t at = packet->index > decoder->decoded ? packet->index : decoder->decoded; at < end; at++) {
        const Cell *cell = cell_at(decoder, at);
        if (!cell->symbol || (cell->coefficients && at + cell->width > end))
            return true;
    }
    return false;
}

void decoder_feed(Decoder *decoder, const Packet *packet)
{
    uint8_t work[WORK], *symbol;
    if (!is_wanted(decoder, packet) || !(symbol = new_symbol(decoder)))
        return;
    memcpy(symbol, packet->symbol, packet->size);
    memset(symbol + packet->size, 0, decoder->stride - packet->size);
    if (packet->span) {
        packet_coefficients(packet->slot, work, packet->span);
        eliminate(decoder, symbol, work, packet->index, packet->span);
    } else {
        Cell *cell = cell_at(decoder, packet->index), displaced = *cell;
        *cell = (Cell){symbol, NULL, 1};
        if (displaced.symbol) { /* its equation may still fill a later hole */
            memcpy(work, displaced.coefficients, displaced.width);
            free(displaced.coefficients);
            eliminate(decoder, displaced.symbol, work, packet->index, displaced.width);
        }
    }
    advance(decoder);
}

/* A forged equation can solve to any length. The content's hash catches the rest. */
static size_t length_of(const Decoder *decoder, const uint8_t *symbol)
{
    size_t length = get_number(symbol, LENGTH_SIZE);
    return length < decoder->payload ? length : decoder->payload;
}

size_t decoder_content_size(const Decoder *decoder, size_t count)
{
    size_t size = 0;
    for (size_t i = 0; i < count; i++)
        size += length_of(decoder, cell_at(decoder, decoder->taken + i)->symbol);
    return size;
}

void decoder_take(Decoder *decoder, size_t count, uint8_t *out)
{
    for (size_t i = 0; i < count; i++) {
        const uint8_t *symbol = cell_at(decoder, decoder->taken + i)->symbol;
        size_t length = length_of(decoder, symbol);
        memcpy(out, symbol + LENGTH_SIZE, length);
        out += length;
    }
    if (decoder->taken + count - decoder->oldest > decoder->history)
        forget_before(decoder, decoder->taken + count - decoder->history);
    decoder->taken += count;
}

void decoder_skip(Decoder *decoder, uint64_t index)
{
    if (index <= decoder->taken)
        return;
    forget_before(decoder, index);
    decoder->taken = decoder->decoded = decoder->scanned = decoder->seen = decoder->reach = index;
    advance(decoder);
}

uint64_t decoder_missing(const Decoder *decoder, uint64_t start, uint64_t end)
{
    uint64_t missing = 0, at = start > decoder->seen ? start : decoder->seen;
    for (; at < end && at < window_end(decoder); at++)
        missing += !cell_at(decoder, at)->symbol;
    return missing + (at < end ? end - at : 0);
}
