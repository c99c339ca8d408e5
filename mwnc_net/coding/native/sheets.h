/* Where a decoder keeps its symbols: side by side in large sheets, so that a run of them is the content
 * itself, and can be lent without a copy. Plain C. */
#ifndef MWNC_SHEETS_H
#define MWNC_SHEETS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    atomic_size_t users;
    uint8_t bytes[];
} Sheet;

typedef struct {
    size_t payload, symbols; /* bytes in a symbol; symbols in a sheet, a power of two */
    unsigned shift;
    size_t places, spare_count;
    Sheet **in_use; /* sheet n is at n % places */
    Sheet **spares; /* the latest last, since it may still be in the cache; some may be out on loan */
} Sheets;

/* The symbols in use must lie within `reach` of each other. */
bool sheets_open(Sheets *sheets, size_t payload, size_t reach);
void sheets_close(Sheets *sheets);

/* The place of a symbol, or NULL if there is no memory for it. */
uint8_t *sheets_place(Sheets *sheets, uint64_t index);
/* The oldest symbol in use moves on from `oldest` to `index`. */
void sheets_retire(Sheets *sheets, uint64_t oldest, uint64_t index);

/* The sheet of a symbol in use. It is neither freed nor used again before `sheet_return`, which any thread
 * may call, even after `sheets_close`. */
Sheet *sheets_lend(Sheets *sheets, uint64_t index);
void sheet_return(Sheet *sheet);

#endif
