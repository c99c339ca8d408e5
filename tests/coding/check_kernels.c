/* Checks every kernel and the checksum against bit-by-bit arithmetic, and prints the name of each that
 * passed. It needs no Python, so it runs under an emulator too. Every buffer ends at a page that cannot be
 * touched, or starts after one. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "gf.h"

enum { ROWS = 5, ROOM = 1 << 16, LONGEST = 3300 };

static uint8_t truth[256][256], *rooms[ROWS + 1];

static void require(int holds, const char *what, size_t detail)
{
    if (!holds) {
        fprintf(stderr, "%s: %s (%zu)\n", gf_kernel_in_use(), what, detail);
        exit(1);
    }
}

static uint8_t random_byte(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 56;
}

static uint8_t *fenced_room(void)
{
    uint8_t *all = mmap(NULL, 3 * ROOM, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(all != MAP_FAILED && !mprotect(all + ROOM, ROOM, PROT_READ | PROT_WRITE), "no memory", ROOM);
    for (size_t at = 0; at < ROOM; at++)
        all[ROOM + at] = random_byte();
    return all + ROOM;
}

static void check_field(void)
{
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 0; b < 256; b++) {
            for (unsigned x = a, y = b; y; y >>= 1, x = x << 1 ^ (x & 0x80 ? 0x11D : 0))
                truth[a][b] ^= y & 1 ? x : 0;
            require(gf_mul(a, b) == truth[a][b], "wrong product", a << 8 | b);
        }
        require(!a || truth[a][gf_inverse(a)] == 1, "wrong inverse", a);
    }
}

static void check_every_product(void)
{
    uint8_t out[256];
    const uint8_t *every_byte = truth[1];
    for (unsigned a = 0; a < 256; a++) {
        gf_dot(out, &every_byte, &every_byte[a], 1, 256);
        require(!memcmp(out, truth[a], 256), "wrong multiple", a);
    }
}

static void check_dot(size_t length, size_t offset, int in_place)
{
    size_t count = in_place ? 1 + random_byte() % ROWS : random_byte() % (ROWS + 1);
    uint8_t factors[ROWS], expected[LONGEST] = {0}, *out = rooms[ROWS] + offset;
    const uint8_t *rows[ROWS];
    for (size_t at = 0; at < length; at++)
        out[at] = random_byte();
    for (size_t i = 0; i < count; i++) {
        rows[i] = in_place && !i ? out : rooms[i] + offset;
        factors[i] = random_byte();
        for (size_t at = 0; at < length; at++)
            expected[at] ^= truth[factors[i]][rows[i][at]];
    }
    gf_dot(out, rows, factors, count, length);
    require(!memcmp(out, expected, length), in_place ? "wrong sum in place" : "wrong sum", length);
}

static void check_checksum(void)
{
    require(crc32c((const uint8_t *)"123456789", 9) == 0xE3069283, "wrong check value", 9);
    const uint8_t *data = rooms[0] + ROOM - LONGEST;
    uint32_t crc = 0xFFFFFFFF;
    for (size_t length = 1; length <= LONGEST; length++) {
        crc ^= data[length - 1];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78 : 0);
        require(crc32c(data, length) == ~crc, "wrong checksum", length);
    }
}

int main(void)
{
    gf_init();
    check_field();
    for (size_t i = 0; i <= ROWS; i++)
        rooms[i] = fenced_room();
    for (size_t k = 0; gf_kernel_name(k); k++) {
        require(!gf_use_kernel(gf_kernel_name(k)), "kernel refused", k);
        check_every_product();
        for (size_t length = 0; length <= LONGEST; length++) {
            check_dot(length, 0, length % 3 == 0);
            check_dot(length, ROOM - length, length % 3 != 0);
        }
        check_checksum();
        puts(gf_kernel_in_use());
    }
    return 0;
}
