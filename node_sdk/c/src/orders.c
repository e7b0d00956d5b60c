/* What a command means for one device: whether it can be obeyed, and what it leaves open. */
#include "internal.h"

const uint8_t cdlora_blank_command[CDLORA_FRAME_SIZE] = {
    COMMAND, [AT_RATE] = FREE << 4 | FREE, [AT_SNR] = NO_SNR, [AT_SURVEY] = FREE << 4
};

bool cdlora_is_command(const uint8_t *frame) {
    unsigned flags = frame[AT_FLAGS];
    return (frame[0] == COMMAND || frame[0] == BOUNDED_COMMAND) && (flags & 3) != 3 && (flags & 12) != 12 && frame[AT_SFS] < 1 << SFS;
}

unsigned cdlora_refusal(const cdlora_t *node, unsigned available, const uint8_t *command) {
    const cdlora_config_t *config = node->config;
    unsigned needs = 0, wrong = 0, power = command[AT_RATE] & 15;
    unsigned channels = (unsigned)cdlora_get(command + AT_CHANNELS, 2);
    if (channels) {
        if (available & ~channels) needs |= CDLORA_CHANNELS;
        if (cdlora_count(channels & available) < node->min_channels) wrong |= CDLORA_CHANNELS;
    }
    if (command[AT_SURVEY] & 15) needs |= CDLORA_CHANNELS;
    for (unsigned at = AT_RATE; at <= AT_SURVEY; at += AT_SURVEY - AT_RATE) {
        if (command[at] >> 4 == FREE) continue;
        needs |= CDLORA_DATA_RATE;
        if (cdlora_sf_index(node, command[at] >> 4) == FREE) wrong |= CDLORA_DATA_RATE;
    }
    if (command[AT_SFS] && !(command[AT_SFS] & cdlora_sfs_for(node, 0))) wrong |= CDLORA_DATA_RATE;
    if (power != FREE) {
        needs |= CDLORA_POWER;
        if (power > config->region->max_power_index) wrong |= CDLORA_POWER;
    }
    if (command[0] == COMMAND && command[AT_FLAGS] >> 4 > 1) needs |= CDLORA_NB_TRANS;
    if (command[AT_FLAGS] & 3 && !(config->controls & CDLORA_DATA_RATE)) wrong |= REFUSED_MODE;
    return wrong | (needs & ~(unsigned)config->controls);
}

/* Works out the limits again, after the command or the channels have changed. */
void cdlora_refresh(cdlora_t *node) {
    const uint8_t *orders = node->fallback ? cdlora_blank_command : node->command;
    unsigned channels = (unsigned)cdlora_get(orders + AT_CHANNELS, 2) & node->available;
    unsigned sfs = cdlora_sfs_for(node, 0), levels = (1u << node->level_count) - 1;
    node->mode = node->command[AT_FLAGS] & 3;
    node->order_dr = orders[AT_RATE] >> 4;
    node->order_power = orders[AT_RATE] & 15;
    bool bounded = node->command[0] == BOUNDED_COMMAND; /* Bounds outlast a fallback. */
    unsigned most_copies = bounded ? node->command[AT_FLAGS] >> 4 : 0;
    node->order_nb_trans = bounded ? 0 : orders[AT_FLAGS] >> 4;
    if (!most_copies || most_copies > MOST_COPIES) most_copies = MOST_COPIES;
    if (node->order_nb_trans || !(node->config->controls & CDLORA_NB_TRANS)) most_copies = 1;
    node->limits.most_copies = (uint16_t)most_copies;
    node->limits.least_margin = bounded ? node->command[AT_MARGIN] : 0;
    node->limits.budget = bounded ? node->command[AT_BUDGET] : 0;
    if (orders[AT_SFS]) sfs &= orders[AT_SFS];
    if (node->order_dr != FREE) sfs = 1u << cdlora_sf_index(node, node->order_dr);
    if (node->order_power != FREE) levels = 1u << cdlora_level(node, node->order_power);
    node->limits.channels = (uint16_t)(cdlora_count(channels) < node->min_channels ? node->available : channels);
    node->limits.sfs = (uint16_t)sfs;
    node->limits.levels = (uint16_t)levels;
    node->limits.loss_steps = orders[AT_LOSS];
    if (!orders[AT_LOSS]) {
        node->limits.loss_steps = (uint16_t)cdlora_clamp((1001 - node->config->target_pdr_permille) >> 1, 1, 255);
    }
}

void cdlora_obey(cdlora_t *node, const uint8_t *command) {
    unsigned seq = command[AT_SEQ], old_seq = node->command[AT_SEQ], ahead = (seq - old_seq) & 0xFF;
    unsigned learner_id = command[AT_FLAGS] >> 2 & 3, refused = STALE;
    bool bounded = command[0] == BOUNDED_COMMAND;
    bool changes = command[0] != node->command[0] ||
                   cdlora_differ(command + AT_FLAGS, node->command + AT_FLAGS, (bounded ? AT_SURVEY : AT_SNR) - AT_FLAGS);
    bool was_learning = node->mode != CDLORA_CENTRALIZED;
    uint8_t link[2];
    if (seq && (!old_seq || ahead < 128)) {
        refused = ahead ? cdlora_refusal(node, node->available, command) : changes ? STALE : 0;
    }
    cdlora_answer(node, seq, refused);
    if (refused || !ahead) return;
    if (node->fallback || !old_seq || changes) node->save_due = true;
    cdlora_copy(node->command, command, CDLORA_FRAME_SIZE);
    node->fallback = false;
    if (!learner_id) learner_id = node->config->learner;
    if (!(command[AT_FLAGS] & 3) || learner_id != node->learner_id) cdlora_expect_summaries(node, false);
    cdlora_use(node, learner_id);
    cdlora_refresh(node);
    if (was_learning || command[AT_RATE] != (FREE << 4 | FREE) || node->order_nb_trans) node->hand_over = true;
    node->survey_left = 0;
    cdlora_served(node);
    if (bounded) return;
    if (command[AT_SNR] == NO_SNR) {
        node->command[AT_SPREAD] = 0;
    } else if (!was_learning || !cdlora_bayes_link(node, link)) {
        cdlora_bayes_adopt(node, command + AT_SNR);
    }
}
