/* CRC-32C (Castagnoli), by the CPU's instruction where it has one and by tables elsewhere. */
#include <string.h>

#include "gf_kernels.h"

#if defined(GF_X86)
#include <nmmintrin.h>
#define HARDWARE __attribute__((target("sse4.2")))
#define CPU_HAS_CRC __builtin_cpu_supports("sse4.2")
#define CRC_WORD _mm_crc32_u64
#define CRC_BYTE _mm_crc32_u8
#elif defined(GF_NEON) && defined(__linux__) && defined(__AARCH64EL__)
#include <sys/auxv.h>
#define CPU_HAS_CRC (getauxval(AT_HWCAP) & HWCAP_CRC32)
#ifdef __clang__
#define HARDWARE __attribute__((target("crc")))
#define CRC_WORD __builtin_arm_crc32cd
#define CRC_BYTE __builtin_arm_crc32cb
#else
#include <arm_acle.h>
#define HARDWARE __attribute__((target("+crc")))
#define CRC_WORD __crc32cd
#define CRC_BYTE __crc32cb
#endif
#endif

/* A linear map of the 32-bit state, as one table for each of its bytes. */
typedef uint32_t state_map[4][256];

static state_map past_four_bytes;
static uint32_t (*update)(uint32_t crc, const uint8_t *data, size_t length);

static inline uint32_t apply(state_map map, uint32_t crc)
{
    return map[0][crc & 0xFF] ^ map[1][crc >> 8 & 0xFF] ^ map[2][crc >> 16 & 0xFF] ^ map[3][crc >> 24];
}

/* Fills `map` with the effect of `bits` zero bits. The top bit of a state is x^0, so each bit below it is
 * one more step along. */
static void map_zeros(state_map map, unsigned bits)
{
    uint32_t images[32], state = 0x80000000;
    for (unsigned step = 0; step < bits + 32; step++) {
        if (step >= bits)
            images[31 - (step - bits)] = state;
        state = state >> 1 ^ (state & 1 ? 0x82F63B78 : 0);
    }
    for (unsigned byte = 0; byte < 4; byte++)
        for (unsigned bit = 0; bit < 8; bit++)
            for (unsigned rest = 0; rest < 1u << bit; rest++)
                map[byte][(1u << bit) + rest] = images[8 * byte + bit] ^ map[byte][rest];
}

static uint32_t update_by_table(uint32_t crc, const uint8_t *data, size_t length)
{
    for (; length >= 4; data += 4, length -= 4)
        crc = apply(past_four_bytes, crc ^ (data[0] | data[1] << 8 | data[2] << 16 | (uint32_t)data[3] << 24));
    while (length--)
        crc = crc >> 8 ^ past_four_bytes[3][(crc ^ *data++) & 0xFF];
    return crc;
}

#ifdef HARDWARE
/* The instruction takes three cycles but can start in each, so three lanes run side by side. Nine lanes of
 * this size nearly fill an Ethernet-sized packet, sealed or not. */
enum { LANE = 152 };
static state_map past_lane;

static inline uint64_t word_at(const uint8_t *data)
{
    uint64_t word;
    memcpy(&word, data, sizeof word);
    return word;
}

HARDWARE static uint32_t update_by_hardware(uint32_t crc, const uint8_t *data, size_t length)
{
    for (; length >= 3 * LANE; data += 3 * LANE, length -= 3 * LANE) {
        uint64_t first = crc, second = 0, third = 0;
#pragma GCC unroll 19
        for (size_t at = 0; at < LANE; at += 8) {
            first = CRC_WORD(first, word_at(data + at));
            second = CRC_WORD(second, word_at(data + LANE + at));
            third = CRC_WORD(third, word_at(data + 2 * LANE + at));
        }
        crc = apply(past_lane, apply(past_lane, (uint32_t)first) ^ (uint32_t)second) ^ (uint32_t)third;
    }
    for (; length >= 8; data += 8, length -= 8)
        crc = (uint32_t)CRC_WORD(crc, word_at(data));
    while (length--)
        crc = CRC_BYTE(crc, *data++);
    return crc;
}
#endif

void crc32c_init(void)
{
    map_zeros(past_four_bytes, 32);
#ifdef HARDWARE
    map_zeros(past_lane, 8 * LANE);
#endif
}

void crc32c_allow_hardware(bool allow)
{
#ifdef HARDWARE
    update = allow && CPU_HAS_CRC ? update_by_hardware : update_by_table;
#else
    (void)allow;
    update = update_by_table;
#endif
}

uint32_t crc32c(const uint8_t *data, size_t length) { return ~update(0xFFFFFFFF, data, length); }
