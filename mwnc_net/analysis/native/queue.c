#include "queue.h"

#include <stdlib.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED
#endif

/* Draws are hashes of (seed, slot, stream). They need no state, so they vectorise, and another engine
 * can ask for the very same erasures. */
static inline uint64_t scramble(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return x ^ (x >> 31);
}

static inline uint64_t slot_key(uint64_t seed, uint64_t slot) {
    return scramble(scramble(seed) + (slot + 1) * 0x9E3779B97F4A7C15u);
}

/* 31 bits, so that a threshold of 2^31 means "always". */
static inline uint32_t draw(uint64_t key, uint32_t stream) {
    uint32_t x = stream * 0x9E3779B9u + (uint32_t)key;
    x = (x ^ (x >> 16)) * 0x7FEB352Du + (uint32_t)(key >> 32);
    x = (x ^ (x >> 15)) * 0x846CA68Bu;
    return (x ^ (x >> 16)) >> 1;
}

uint64_t threshold_of(double probability) { return (uint64_t)(probability * 2147483648.0); }

int happens(uint64_t seed, uint64_t slot, uint32_t stream, uint64_t threshold) {
    return draw(slot_key(seed, slot), stream) < threshold;
}

static inline void record(Histogram *histogram, uint64_t value) {
    size_t bin = value < BINS ? value : BINS - 1;
    histogram->bins[bin]++;
    if (bin >= histogram->used) histogram->used = bin + 1;
}

typedef struct {
    uint32_t longest, beacons;
} Heard;

/* One slot of one group. A receiver with more than `allowed` unseen packets sends a beacon. */
VECTORISED static Heard serve(Group *group, uint32_t *restrict unseen, uint32_t *restrict undecoded,
                              uint64_t key, uint32_t stream_mask, uint32_t arrived, int32_t allowed) {
    uint32_t longest = 0, beacons = 0, threshold = (uint32_t)group->threshold;
    uint32_t first = group->first, count = group->count;
    uint64_t waiting = 0;
    unseen += first;
    undecoded += first;
    for (uint32_t i = 0; i < count; i++) {
        uint32_t queue = unseen[i] + arrived;
        queue -= (draw(key, (first + i) & stream_mask) < threshold) & (queue != 0);
        uint32_t held = (undecoded[i] + arrived) & -(uint32_t)(queue != 0);
        unseen[i] = queue;
        undecoded[i] = held;
        waiting += held;
        beacons += (int32_t)queue > allowed;
        longest = queue > longest ? queue : longest;
    }
    group->waiting += waiting;
    return (Heard){longest, beacons};
}

static Status grow(Watched *watched) {
    size_t capacity = watched->capacity ? 2 * watched->capacity : 256;
    if (capacity > MAX_PENDING) return TOO_LONG;
    Pending *pending = realloc(watched->pending, capacity * sizeof *pending);
    if (!pending) return NO_MEMORY;
    watched->pending = pending;
    watched->capacity = capacity;
    return RAN;
}

/* Elimination on the non-zero entries alone. A new row costs one symbol operation for each packet of the
 * window: to subtract it, to scale the pivot, or to substitute it back later. It also costs the
 * coefficients of each undecoded row that is subtracted from it, and its own, which are scaled. */
static inline void eliminate(Queues *queues, Watched *watched) {
    Pending *row = &watched->pending[watched->seen - watched->decoded];
    uint64_t oldest = queues->floor > watched->decoded ? queues->floor - watched->decoded : 0;
    row->coefficients = watched->coefficients;
    watched->coefficients += queues->head - ++watched->seen;
    queues->coefficient_ops += watched->coefficients - watched->pending[oldest].coefficients;
    queues->symbol_ops += queues->head - queues->floor;
    queues->rows++;
}

static inline Status follow(Queues *queues, Watched *watched, int arrived, int received) {
    size_t held = queues->head - watched->decoded;
    if (arrived) {
        Status status = held > watched->capacity ? grow(watched) : RAN;
        if (status != RAN) return status;
        watched->pending[held - 1].slot = queues->slot;
    }
    if (!received || !held) return RAN;
    eliminate(queues, watched);
    if (watched->seen == queues->head) {
        for (size_t i = 0; i < held; i++) record(&queues->delays, queues->slot - watched->pending[i].slot);
        watched->decoded = queues->head;
    }
    return RAN;
}

Status queues_run(Queues *queues, const uint8_t *arrivals, size_t slots) {
    uint32_t stream_mask = queues->shared ? 0 : UINT32_MAX;
    for (size_t at = 0; at < slots; at++) {
        uint64_t key = slot_key(queues->seed, queues->slot);
        uint32_t arrived = arrivals[at] != 0;
        queues->head += arrived;
        uint64_t window = queues->head - queues->floor;
        if (window > INT32_MAX) return TOO_LONG;
        queues->window_sum += window;
        record(&queues->windows, window);

        for (Watched *watched = queues->watched; watched < queues->watched + queues->watchers; watched++) {
            int received = draw(key, watched->receiver & stream_mask) < watched->threshold;
            Status status = follow(queues, watched, arrived, received);
            if (status != RAN) return status;
        }

        int32_t allowed = (int32_t)((int64_t)window - (int64_t)queues->feedback_every);
        Heard all = {0, 0};
        for (Group *group = queues->group; group < queues->group + queues->groups; group++) {
            Heard heard = serve(group, queues->unseen, queues->undecoded, key, stream_mask, arrived, allowed);
            all.beacons += heard.beacons;
            if (heard.longest > all.longest) all.longest = heard.longest;
        }

        /* The transmitter learns one bit. The longest queue serves only to check Lemma 1. */
        if (++queues->slot % queues->feedback_every == 0) {
            if (all.beacons) queues->beacons++;
            else queues->floor += queues->feedback_every;
        }
        queues->floor_off_minimum += queues->floor != queues->head - all.longest;
    }
    return RAN;
}
