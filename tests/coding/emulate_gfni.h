/* Given to the compiler with -include, this makes any x86-64 CPU claim GFNI, and replaces the one GFNI
 * instruction that the kernels use with its definition from Intel's manual. */
#include <immintrin.h>
#include <string.h>

static __attribute__((noinline, unused)) void affine(unsigned char *bytes, const unsigned char *matrices,
                                                     size_t size)
{
    for (size_t at = 0; at < size; at++) {
        unsigned result = 0;
#pragma GCC unroll 8
        for (int bit = 0; bit < 8; bit++)
            result |= __builtin_parity(matrices[at / 8 * 8 + 7 - bit] & bytes[at]) << bit;
        bytes[at] = result;
    }
}

#define AFFINE(x, matrices, constant)                                                                        \
    ({                                                                                                       \
        _Static_assert(constant == 0, "the constant term is not emulated");                                  \
        __typeof__(x) bytes_ = x;                                                                            \
        affine((unsigned char *)&bytes_, (const unsigned char *)&matrices, sizeof bytes_);                   \
        bytes_;                                                                                              \
    })

#undef _mm256_gf2p8affine_epi64_epi8
#undef _mm512_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 AFFINE
#define _mm512_gf2p8affine_epi64_epi8 AFFINE
#define __builtin_cpu_supports(feature) (!strcmp(feature, "gfni") || __builtin_cpu_supports(feature))
