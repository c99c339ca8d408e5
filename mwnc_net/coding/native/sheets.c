#include "sheets.h"

#include <stdlib.h>
#include <string.h>

enum { SHEET_BYTES = 3 << 20 };

static Sheet **sheet_of(const Sheets *sheets, uint64_t index)
{
    return &sheets->in_use[index >> sheets->shift & (sheets->places - 1)];
}

bool sheets_open(Sheets *sheets, size_t payload, size_t reach)
{
    *sheets = (Sheets){.payload = payload, .symbols = 1, .places = 1};
    for (; sheets->symbols < reach && 2 * sheets->symbols * payload <= SHEET_BYTES; sheets->shift++)
        sheets->symbols *= 2;
    while (sheets->places < reach / sheets->symbols + 2)
        sheets->places *= 2;
    sheets->in_use = calloc(sheets->places, sizeof(Sheet *));
    sheets->spares = calloc(sheets->places, sizeof(Sheet *));
    return sheets->in_use && sheets->spares;
}

void sheets_close(Sheets *sheets)
{
    for (size_t at = 0; sheets->in_use && at < sheets->places; at++)
        sheet_return(sheets->in_use[at]);
    while (sheets->spare_count)
        sheet_return(sheets->spares[--sheets->spare_count]);
    free(sheets->in_use);
    free(sheets->spares);
}

static Sheet *take_spare(Sheets *sheets, size_t at)
{
    Sheet *sheet = sheets->spares[at];
    memmove(sheets->spares + at, sheets->spares + at + 1, (--sheets->spare_count - at) * sizeof(Sheet *));
    return sheet;
}

static Sheet *new_sheet(Sheets *sheets)
{
    for (size_t at = sheets->spare_count; at--;)
        if (atomic_load(&sheets->spares[at]->users) == 1)
            return take_spare(sheets, at);
    Sheet *sheet = malloc(sizeof(Sheet) + sheets->symbols * sheets->payload);
    if (sheet)
        atomic_init(&sheet->users, 1);
    return sheet;
}

uint8_t *sheets_place(Sheets *sheets, uint64_t index)
{
    Sheet **sheet = sheet_of(sheets, index);
    if (!*sheet && !(*sheet = new_sheet(sheets)))
        return NULL;
    return (*sheet)->bytes + (index & (sheets->symbols - 1)) * sheets->payload;
}

void sheets_retire(Sheets *sheets, uint64_t oldest, uint64_t index)
{
    uint64_t passed = (index >> sheets->shift) - (oldest >> sheets->shift);
    for (uint64_t step = 0; step < passed && step < sheets->places; step++) {
        Sheet **sheet = sheet_of(sheets, oldest + step * sheets->symbols);
        if (!*sheet)
            continue;
        if (sheets->spare_count == sheets->places)
            sheet_return(take_spare(sheets, 0));
        sheets->spares[sheets->spare_count++] = *sheet;
        *sheet = NULL;
    }
}

Sheet *sheets_lend(Sheets *sheets, uint64_t index)
{
    Sheet *sheet = *sheet_of(sheets, index);
    atomic_fetch_add(&sheet->users, 1);
    return sheet;
}

void sheet_return(Sheet *sheet)
{
    if (sheet && atomic_fetch_sub(&sheet->users, 1) == 1)
        free(sheet);
}
