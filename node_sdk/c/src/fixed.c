/* Integer arithmetic. Division and 64-bit products are by shifts: a Cortex-M0+ has neither, and the
 * compiler's routines for them would take over a kilobyte of flash. */
#include "internal.h"

int32_t cdlora_clamp(int32_t value, int32_t low, int32_t high) {
    return value < low ? low : value > high ? high : value;
}

int32_t cdlora_up_to(int32_t value, int32_t high) { return cdlora_clamp(value, 0, high); }

int32_t cdlora_within(int32_t value, int32_t most) { return cdlora_clamp(value, -most, most); }

uint64_t cdlora_multiply64(uint32_t one, uint32_t other) {
    uint64_t product = 0;
    for (uint64_t term = one; other; other >>= 1, term <<= 1) {
        if (other & 1) product += term;
    }
    return product;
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

uint32_t cdlora_remainder(uint32_t numerator, uint32_t denominator) {
    return numerator - (uint32_t)cdlora_divide64(numerator, denominator) * denominator;
}

int32_t cdlora_exp2(int32_t value) {
    int32_t part = value & 255;
    return (256 + (part * (168 + (88 * part >> 8)) >> 8)) << (value >> 8);
}

/* The value is below 2^48. */
int32_t cdlora_isqrt(uint64_t value) {
    uint32_t root = 0, rest = 0;
    for (unsigned pair = 0; pair < 32; pair++, value <<= 2) {
        rest = rest << 2 | (uint32_t)(value >> 62);
        root <<= 1;
        if (rest > 2 * root) rest -= 2 * root++ + 1;
    }
    return (int32_t)root;
}

int32_t cdlora_log2(uint32_t value, unsigned bits) {
    int32_t result = 31;
    for (; !(value >> 31); value <<= 1) result--;
    while (bits--) {
        uint64_t square = cdlora_multiply64(value, value);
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

/* From the end backwards, so it may move data up within one array. */
void cdlora_copy(void *to, const void *from, size_t size) {
    while (size--) ((volatile uint8_t *)to)[size] = ((const uint8_t *)from)[size];
}

bool cdlora_differ(const void *one, const void *other, size_t size) {
    while (size--) {
        if (((const uint8_t *)one)[size] != ((const uint8_t *)other)[size]) return true;
    }
    return false;
}
