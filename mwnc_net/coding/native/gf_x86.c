/* The x86-64 kernels. Each is compiled for its own instruction set, and gf.c asks the CPU before using it. */
#include "gf_kernels.h"

#ifdef GF_X86
#include <immintrin.h>

#define NIBBLES(f, half) _mm_load_si128((const __m128i *)gf_nibbles[f].half)

#define KERNEL gf_dot_ssse3
#define TARGET __attribute__((target("ssse3")))
#define VECTOR __m128i
#define STRIP 10
#define FACTOR(f) const __m128i low = NIBBLES(f, low), high = NIBBLES(f, high), mask = _mm_set1_epi8(15)
#define ADD_PRODUCT(sum, x)                                                                                  \
    (sum ^ _mm_shuffle_epi8(low, x & mask) ^ _mm_shuffle_epi8(high, _mm_srli_epi64(x, 4) & mask))
#define NARROWER gf_dot_bytes
#include "gf_strips.h"

#define KERNEL gf_dot_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR __m256i
#define STRIP 10
#define FACTOR(f)                                                                                            \
    const __m256i low = _mm256_broadcastsi128_si256(NIBBLES(f, low)),                                        \
                  high = _mm256_broadcastsi128_si256(NIBBLES(f, high)), mask = _mm256_set1_epi8(15)
#define ADD_PRODUCT(sum, x)                                                                                  \
    (sum ^ _mm256_shuffle_epi8(low, x & mask) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi64(x, 4) & mask))
#define NARROWER gf_dot_ssse3
#include "gf_strips.h"

#define XOR_OF_THREE 0x96
#define KERNEL gf_dot_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VECTOR __m512i
#define STRIP 24
#define FACTOR(f)                                                                                            \
    const __m512i low = _mm512_broadcast_i32x4(NIBBLES(f, low)),                                             \
                  high = _mm512_broadcast_i32x4(NIBBLES(f, high)), mask = _mm512_set1_epi8(15)
#define ADD_PRODUCT(sum, x)                                                                                  \
    _mm512_ternarylogic_epi64(sum, _mm512_shuffle_epi8(low, x & mask),                                       \
                              _mm512_shuffle_epi8(high, _mm512_srli_epi64(x, 4) & mask), XOR_OF_THREE)
#define NARROWER gf_dot_avx2
#include "gf_strips.h"

/* GFNI's own multiplication is fixed to the polynomial 0x11B, so each factor becomes an 8 by 8 bit matrix
 * for GF2P8AFFINEQB. Byte 7 - i of a matrix selects the input bits whose parity is output bit i. */
static uint64_t matrices[256];

void gf_init_matrices(void)
{
    for (unsigned power = 1; power < 256; power <<= 1) {
        uint64_t matrix = 0;
        for (unsigned in = 0; in < 8; in++)
            for (unsigned out = 0; out < 8; out++)
                matrix |= (uint64_t)(gf_mul(power, 1 << in) >> out & 1) << (8 * (7 - out) + in);
        for (unsigned rest = 0; rest < power; rest++)
            matrices[power + rest] = matrix ^ matrices[rest];
    }
}

#define KERNEL gf_dot_gfni_avx2
#define TARGET __attribute__((target("gfni,avx2")))
#define VECTOR __m256i
#define STRIP 12
#define FACTOR(f) const __m256i matrix = _mm256_set1_epi64x((long long)matrices[f])
#define ADD_PRODUCT(sum, x) (sum ^ _mm256_gf2p8affine_epi64_epi8(x, matrix, 0))
#define NARROWER gf_dot_ssse3
#include "gf_strips.h"

#define KERNEL gf_dot_gfni_avx512
#define TARGET __attribute__((target("gfni,avx512f,avx512bw")))
#define VECTOR __m512i
#define STRIP 24
#define FACTOR(f) const __m512i matrix = _mm512_set1_epi64((long long)matrices[f])
#define ADD_PRODUCT(sum, x) (sum ^ _mm512_gf2p8affine_epi64_epi8(x, matrix, 0))
#define NARROWER gf_dot_gfni_avx2
#include "gf_strips.h"

#endif
