/* The fused dot product, included once for each instruction set.
 *
 * The output is cut into strips. A strip's sums stay in registers while every row passes, so each input
 * byte is loaded once and each output byte is stored once. The includer defines:
 *
 *   KERNEL, TARGET           the function's name and attributes
 *   VECTOR                   the register type
 *   STRIP                    the most sums that fit in registers, 3 to 24
 *   FACTOR(f)                declares what ADD_PRODUCT needs to multiply by f
 *   ADD_PRODUCT(sum, x)      sum + f * x
 *   NARROWER                 the kernel for rows shorter than one VECTOR
 */
#include <string.h>

/* Left alone, GCC sends a vector that is used twice through the stack, or loads it twice. */
#ifdef GF_X86
#define IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define IN_REGISTER(x)
#endif

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define ONE_STRIP JOIN(KERNEL, _strip)

/* `vectors` is a constant at each call, which turns `sums` into registers. The last vector lies at `last`,
 * where it may overlap the one before: that covers a ragged end without touching a byte past it. All loads
 * precede all stores, so this holds when `out` is rows[0] too. */
TARGET static inline __attribute__((always_inline)) void
ONE_STRIP(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count, size_t start,
          size_t last, const size_t vectors)
{
    VECTOR sums[STRIP];
#pragma GCC unroll 24
    for (size_t v = 0; v < vectors; v++)
        sums[v] = (VECTOR){0};
    for (size_t i = 0; i < count; i++) {
        const uint8_t *row = rows[i] + start;
        FACTOR(factors[i]);
#pragma GCC unroll 24
        for (size_t v = 0; v < vectors; v++) {
            VECTOR x;
            memcpy(&x, row + (v + 1 < vectors ? v * sizeof x : last), sizeof x);
            IN_REGISTER(x);
            sums[v] = ADD_PRODUCT(sums[v], x);
        }
    }
#pragma GCC unroll 24
    for (size_t v = 0; v < vectors; v++) {
        VECTOR sum = sums[v];
        memcpy(out + start + (v + 1 < vectors ? v * sizeof sum : last), &sum, sizeof sum);
    }
}

#define CASE(n)                                                                                              \
    case n:                                                                                                  \
        if (n <= STRIP)                                                                                      \
            ONE_STRIP(out, rows, factors, count, start, size - sizeof(VECTOR), n);                           \
        break;

TARGET void KERNEL(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count,
                   size_t length)
{
    if (length < sizeof(VECTOR)) {
        NARROWER(out, rows, factors, count, length);
        return;
    }
    for (size_t start = 0, size; start < length; start += size) {
        size_t left = (length - start + sizeof(VECTOR) - 1) / sizeof(VECTOR);
        /* The last two strips share their vectors evenly, so a ragged end always has a neighbour. */
        size_t vectors = left <= STRIP ? left : left < 2 * STRIP ? left / 2 : STRIP;
        size = vectors == left ? length - start : vectors * sizeof(VECTOR);
        switch (vectors) {
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
            CASE(9) CASE(10) CASE(11) CASE(12) CASE(13) CASE(14) CASE(15) CASE(16)
            CASE(17) CASE(18) CASE(19) CASE(20) CASE(21) CASE(22) CASE(23) CASE(24)
        }
    }
}

#undef CASE
#undef ONE_STRIP
#undef KERNEL
#undef TARGET
#undef VECTOR
#undef STRIP
#undef FACTOR
#undef ADD_PRODUCT
#undef NARROWER
