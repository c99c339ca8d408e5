/* GF(2^8) with the polynomial 0x11D, and CRC-32C. Plain C: nothing here knows Python. */
#ifndef MWNC_GF_H
#define MWNC_GF_H

#include <stddef.h>
#include <stdint.h>

/* Builds the tables and selects the fastest kernel that this CPU runs. Call it before anything else. */
void gf_init(void);

/* The name of the i-th kernel that this CPU runs, fastest first, or NULL past the last. */
const char *gf_kernel_name(size_t i);
const char *gf_kernel_in_use(void);
/* Returns 0, or -1 if this CPU runs no kernel of that name. "portable" also takes crc32c off the hardware. */
int gf_use_kernel(const char *name);

uint8_t gf_mul(uint8_t a, uint8_t b);
uint8_t gf_inverse(uint8_t a);

/* out[0..length) = sum of factors[i] * rows[i][0..length) for i < count. Any length and alignment, and
 * nothing outside those ranges is touched. `out` may be rows[0], and overlaps no other row. */
void gf_dot(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count, size_t length);

uint32_t crc32c(const uint8_t *data, size_t length);

#endif
