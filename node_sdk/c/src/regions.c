/* What a region allows a device to send, at 125 kHz (LoRaWAN Regional Parameters RP002). */
#include "internal.h"

#define ANY_RATE { 242, 242, 115, 51, 51, 51 }
#define DWELL { 242, 125, 53, 11, 0, 0 }

const cdlora_region_t cdlora_eu868 = { 1, ANY_RATE, 16, 7, 1, 12, 100 };
const cdlora_region_t cdlora_us915 = { 2, DWELL, 30, 14, 2, 10, 0 };
const cdlora_region_t cdlora_au915 = { 3, ANY_RATE, 30, 14, 2, 12, 0 };
const cdlora_region_t cdlora_au915_dwell = { 3, DWELL, 30, 14, 2, 12, 0 };
const cdlora_region_t cdlora_as923 = { 4, DWELL, 16, 7, 1, 12, 100 };
const cdlora_region_t cdlora_as923_no_dwell = { 4, ANY_RATE, 16, 7, 1, 12, 100 };
const cdlora_region_t cdlora_in865 = { 5, ANY_RATE, 30, 10, 1, 12, 0 };
const cdlora_region_t cdlora_kr920 = { 6, ANY_RATE, 14, 7, 1, 12, 0 };
const cdlora_region_t cdlora_eu433 = { 7, ANY_RATE, 12, 5, 1, 12, 100 };
const cdlora_region_t cdlora_ru864 = { 8, ANY_RATE, 16, 7, 1, 12, 100 };

unsigned cdlora_sfs_for(const cdlora_t *node, size_t size) {
    unsigned mask = 0;
    for (unsigned sf = 0; sf < SFS; sf++) {
        uint8_t most = node->config->region->payloads[sf];
        if (most && size <= most) mask |= 1u << sf;
    }
    return mask;
}

/* FREE for a data rate that the SDK may not use, FREE itself among them. */
unsigned cdlora_sf_index(const cdlora_t *node, int dr) {
    const cdlora_region_t *region = node->config->region;
    unsigned index = (unsigned)(region->dr0_sf - 7 - dr);
    return index < SFS && region->payloads[index] ? index : FREE;
}

uint32_t cdlora_airtime_ms(unsigned sf_index, unsigned size) {
    int32_t sf = (int32_t)sf_index + 7;
    int32_t bits_per_block = 4 * (sf >= 11 ? sf - 2 : sf);
    int32_t blocks = cdlora_divide(8 * ((int32_t)size + 13) - 4 * sf + 43 + bits_per_block, bits_per_block);
    return (uint32_t)cdlora_divide(((81 + 20 * blocks) << sf) + 499, 500);
}
