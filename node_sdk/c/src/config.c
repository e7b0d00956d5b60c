/* Radios, and the power levels that a radio and a region leave. Level 0 is the highest. */
#include "internal.h"

static const uint16_t generic[] = { 440, 340, 310, 250, 250, 240, 240 };
static const uint16_t sx1261[] = { 255, 220, 185, 166, 147, 131, 114 };
static const uint16_t sx1262[] = { 1179, 1038, 982, 934, 893, 799, 705, 638, 570, 516, 462 };

const cdlora_radio_t cdlora_generic = { 14, 7, 110, generic };
const cdlora_radio_t cdlora_sx1261 = { 14, 7, 46, sx1261 };
const cdlora_radio_t cdlora_sx1262 = { 22, 11, 46, sx1262 };

int cdlora_dbm(const cdlora_t *node, unsigned level) {
    int dbm = node->config->region->max_eirp_dbm - 2 * (int)(node->first_index + level);
    return dbm < node->config->radio->max_dbm ? dbm : node->config->radio->max_dbm;
}

static unsigned step(const cdlora_t *node, unsigned level) {
    return (unsigned)(node->config->radio->max_dbm - cdlora_dbm(node, level)) >> 1;
}

uint32_t cdlora_supply(const cdlora_t *node, unsigned level) {
    return node->config->radio->supply[step(node, level)];
}

uint32_t cdlora_charge(const cdlora_t *node, unsigned choice, unsigned size) {
    uint32_t listening = UINT32_C(50) * node->config->radio->listen;
    return cdlora_airtime_ms(SF_OF(choice), size) * cdlora_supply(node, LEVEL_OF(choice)) + listening;
}

int32_t cdlora_energy(const cdlora_t *node, unsigned choice) {
    enum { TYPICAL_SIZE = 20 };
    int32_t cost = cdlora_log2(cdlora_charge(node, choice, TYPICAL_SIZE), 8);
    cost -= cdlora_log2(cdlora_charge(node, 0, TYPICAL_SIZE), 8);
    return cdlora_exp2(cdlora_up_to((cost * 230 >> 8) + 2048, 20 << 8)) >> 8;
}

unsigned cdlora_level(const cdlora_t *node, unsigned power_index) {
    return (unsigned)cdlora_up_to((int32_t)power_index - node->first_index, node->level_count - 1);
}

bool cdlora_configure(cdlora_t *node, const cdlora_config_t *config) {
    if (!config || !config->region || !config->radio) return false;
    const cdlora_region_t *region = config->region;
    unsigned most = config->controls & CDLORA_POWER ? MAX_LEVELS : 1, levels = 0;
    int excess = region->max_eirp_dbm - config->radio->max_dbm;
    node->config = config;
    node->first_index = (uint8_t)(excess > 0 ? excess >> 1 : 0);
    node->min_channels = config->min_channels > region->min_channels ? config->min_channels : region->min_channels;
    while (levels < most && node->first_index + levels <= region->max_power_index &&
           step(node, levels) < config->radio->steps) {
        if (!cdlora_supply(node, levels++)) return false;
    }
    node->level_count = (uint8_t)levels;
    return levels && config->channels <= CDLORA_MAX_CHANNELS && node->min_channels - 1u < SLOTS &&
           node->min_channels <= config->channels && config->port - 1u < 223 && config->learner - 1u < 2 &&
           config->link_checks_per_100 <= 100 && config->target_pdr_permille - 1u < 1000 &&
           config->mode <= (config->controls & CDLORA_DATA_RATE ? CDLORA_DISTRIBUTED : CDLORA_CENTRALIZED);
}
