/* A batch outgrows the nearest caches, and a processor's own read-ahead stops at the end of each page. So each
 * loop over packets asks for the memory of the next one while it works on this one. */
#ifndef MWNC_PREFETCH_H
#define MWNC_PREFETCH_H

#include <stddef.h>
#include <stdint.h>

/* `size` bytes from `skip` past `data`. It reads nothing, so they may lie beyond the buffer's end. */
static inline void prefetch(const uint8_t *data, size_t skip, size_t size)
{
    enum { CACHE_LINE = 64 };
    for (size_t at = 0; at < size; at += CACHE_LINE)
        __builtin_prefetch((const void *)((uintptr_t)data + skip + at));
}

#endif
