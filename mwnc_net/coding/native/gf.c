#include "gf.h"

#include <string.h>

static uint8_t products[256][256], inverses[256];
static uint32_t crc_table[256];

void gf_init(void)
{
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 0; b < 256; b++) {
            unsigned sum = 0;
            for (unsigned x = a, y = b; y; y >>= 1, x = (x << 1) ^ (x & 0x80 ? 0x11D : 0))
                sum ^= y & 1 ? x : 0;
            products[a][b] = (uint8_t)sum;
            if (sum == 1)
                inverses[a] = (uint8_t)b;
        }
        uint32_t crc = a;
        for (int bit = 0; bit < 8; bit++)
            crc = (crc >> 1) ^ (crc & 1 ? 0x82F63B78 : 0);
        crc_table[a] = crc;
    }
}

const char *gf_kernel_name(size_t i) { return i ? NULL : "portable"; }
const char *gf_kernel_in_use(void) { return "portable"; }
int gf_use_kernel(const char *name) { return strcmp(name, "portable") ? -1 : 0; }
uint8_t gf_mul(uint8_t a, uint8_t b) { return products[a][b]; }
uint8_t gf_inverse(uint8_t a) { return inverses[a]; }

void gf_dot(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count, size_t length)
{
    if (!count)
        memset(out, 0, length);
    for (size_t i = 0; i < count; i++)
        for (size_t at = 0; at < length; at++)
            out[at] = (i ? out[at] : 0) ^ products[factors[i]][rows[i][at]];
}

uint32_t crc32c(const uint8_t *data, size_t length)
{
    uint32_t crc = 0xFFFFFFFF;
    while (length--)
        crc = (crc >> 8) ^ crc_table[(crc ^ *data++) & 0xFF];
    return ~crc;
}
