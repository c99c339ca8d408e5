/* The AArch64 kernel. NEON is part of that architecture, so no CPU needs asking. */
#include "gf_kernels.h"

#ifdef GF_NEON
#include <arm_neon.h>

#define KERNEL gf_dot_neon
#define TARGET
#define VECTOR uint8x16_t
#define STRIP 12
#define FACTOR(f)                                                                                            \
    const uint8x16_t low = vld1q_u8(gf_nibbles[f].low), high = vld1q_u8(gf_nibbles[f].high),                 \
                     mask = vdupq_n_u8(15)
#define ADD_PRODUCT(sum, x) (sum ^ vqtbl1q_u8(low, x & mask) ^ vqtbl1q_u8(high, vshrq_n_u8(x, 4)))
#define NARROWER gf_dot_bytes
#include "gf_strips.h"

#endif
