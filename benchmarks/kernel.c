/* Times gf_dot and ISA-L on the same rows, in alternation. kernel.py builds and runs it.
 *
 * Usage: kernel KERNEL LENGTH ROUNDS WINDOW...
 * Prints a line for each round of each window: the window, then the bytes a second of gf_dot, of ISA-L with
 * its table set-up, and of ISA-L without. */
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* ISA-L has a gf_mul too. Build with -fvisibility=hidden, so that ours does not replace it. */
#include "gf.h"

enum { MOST_ROWS = 4096, BYTES_A_TIMING = 16 << 20, CONTENDERS = 3 };

static uint8_t *rows[MOST_ROWS], factors[MOST_ROWS], *sums[CONTENDERS];
static _Alignas(64) uint8_t tables[32 * MOST_ROWS];

static double cpu_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

static double speed(int contender, int window, int length)
{
    int repeats = 1 + BYTES_A_TIMING / (window * length);
    double start = cpu_seconds();
    for (int i = 0; i < repeats; i++) {
        if (contender == 0)
            gf_dot(sums[0], (const uint8_t *const *)rows, factors, window, length);
        if (contender == 1)
            ec_init_tables(window, 1, factors, tables);
        if (contender >= 1)
            ec_encode_data(length, window, 1, tables, rows, &sums[contender]);
    }
    return (double)repeats * window * length / (cpu_seconds() - start);
}

static int fail(const char *why)
{
    fprintf(stderr, "%s\n", why);
    return 1;
}

int main(int count, char **words)
{
    gf_init();
    if (count < 5 || gf_use_kernel(words[1]))
        return fail("usage: kernel KERNEL LENGTH ROUNDS WINDOW..., with a kernel that this CPU runs");
    int length = atoi(words[2]), rounds = atoi(words[3]);
    size_t stride = (length + 63) / 64 * 64;
    uint8_t *memory = aligned_alloc(64, (MOST_ROWS + CONTENDERS) * stride);
    if (!memory)
        return fail("out of memory");
    for (size_t at = 0; at < MOST_ROWS * stride; at++)
        memory[at] = rand();
    for (int i = 0; i < MOST_ROWS; i++)
        rows[i] = memory + i * stride;
    for (int i = 0; i < CONTENDERS; i++)
        sums[i] = memory + (MOST_ROWS + i) * stride;

    for (int word = 4; word < count; word++) {
        int window = atoi(words[word]);
        if (window < 1 || window > MOST_ROWS)
            return fail("window out of range");
        for (int round = 0; round < rounds; round++) {
            for (int i = 0; i < window; i++)
                factors[i] = 1 + rand() % 255;
            printf("%d", window);
            for (int contender = 0; contender < CONTENDERS; contender++)
                printf(" %.0f", speed(contender, window, length));
            printf("\n");
            if (memcmp(sums[0], sums[1], length) || memcmp(sums[0], sums[2], length))
                return fail("gf_dot and ISA-L disagree");
        }
    }
    return 0;
}
