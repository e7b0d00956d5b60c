/* Integer arithmetic. Division is by shifts: a Cortex-M0+ has no divider, and the compiler's
 * routines for it would take a sixth of the flash budget. */
#include "internal.h"

int32_t cdlora_clamp(int32_t value, int32_t low, int32_t high) {
    return value < low ? low : value > high ? high : value;
}

/* The denominator is below 2^31. */
uint64_t cdlora_divide64(uint64_t numerator, uint32_t denominator) {
    uint32_t rest = 0;
    for (unsigned bit = 0; bit < 64; bit++) {
        rest = rest << 1 | (uint32_t)(numerator >> 63);
        numerator <<= 1;
        if (rest >= denominator) {
            rest -= denominator;
            numerator |= 1;
        }
    }
    return numerator;
}

int32_t cdlora_divide(int32_t numerator, int32_t denominator) {
    uint32_t size = (uint32_t)(numerator < 0 ? -numerator : numerator);
    int32_t quotient = (int32_t)cdlora_divide64(size, (uint32_t)denominator);
    return numerator < 0 ? -quotient : quotient;
}

/* The value is below 2^48. */
int32_t cdlora_isqrt(uint64_t value) {
    uint32_t root = 0;
    for (uint32_t bit = UINT32_C(1) << 23; bit; bit >>= 1) {
        if ((uint64_t)(root | bit) * (root | bit) <= value) root |= bit;
    }
    return (int32_t)root;
}

int32_t cdlora_log2(uint32_t value, unsigned bits) {
    int32_t result = 31;
    for (; !(value >> 31); value <<= 1) result--;
    while (bits--) {
        uint64_t square = (uint64_t)value * value;
        bool carry = square >> 63;
        value = (uint32_t)(carry ? square >> 32 : square >> 31);
        result = result * 2 + carry;
    }
    return result;
}

uint32_t cdlora_crc32(const uint8_t *data, size_t size) {
    uint32_t crc = UINT32_MAX;
    while (size--) {
        crc ^= *data++;
        for (unsigned bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? UINT32_C(0xEDB88320) : 0);
    }
    return ~crc;
}

unsigned cdlora_count(unsigned mask) {
    unsigned count = 0;
    for (; mask; mask &= mask - 1) count++;
    return count;
}

uint32_t cdlora_get(const uint8_t *data, unsigned size) {
    uint32_t value = 0;
    while (size--) value = value << 8 | data[size];
    return value;
}

void cdlora_put(uint8_t *data, uint32_t value, unsigned size) {
    for (; size--; value >>= 8) *data++ = (uint8_t)value;
}

/* In place of <string.h>, so that no C library is needed. Without `volatile`, a compiler turns
 * these loops back into calls to it. */
void cdlora_fill(void *to, int byte, size_t size) {
    while (size--) ((volatile uint8_t *)to)[size] = (uint8_t)byte;
}

void cdlora_copy(void *to, const void *from, size_t size) {
    while (size--) ((volatile uint8_t *)to)[size] = ((const uint8_t *)from)[size];
}

bool cdlora_differ(const void *one, const void *other, size_t size) {
    while (size--) {
        if (((const uint8_t *)one)[size] != ((const uint8_t *)other)[size]) return true;
    }
    return false;
}
