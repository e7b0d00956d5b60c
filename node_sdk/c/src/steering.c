/* The choice of channel, SF and power for one uplink: the learner's, unless safety overrules it. */
#include "internal.h"

void cdlora_use(cdlora_t *node, unsigned learner_id) {
    if (learner_id == node->learner_id) return;
    node->learner_id = (uint8_t)learner_id;
    cdlora_fill(&node->learner, 0, sizeof node->learner);
    if (learner_id == CDLORA_BAYES) cdlora_bayes_start(node);
}

/* `sure` says that an arrival came with its margin, or that a loss is certain. */
void cdlora_teach(cdlora_t *node, unsigned choice, bool arrived, bool sure) {
    if (node->learner_id != CDLORA_BAYES) {
        cdlora_paper_reward(node, choice, arrived);
    } else if (arrived) {
        cdlora_bayes_arrived(node, choice, sure);
    } else {
        cdlora_bayes_missed(node, choice, sure);
    }
}

static unsigned in_turn(const cdlora_t *node, uint32_t turn) {
    turn = cdlora_remainder(turn, cdlora_count(node->available));
    for (unsigned channel = 0;; channel++) {
        if (node->available >> channel & 1 && !turn--) return channel;
    }
}

static unsigned learners_choice(cdlora_t *node, unsigned fcnt, unsigned slowest, bool watched) {
    cdlora_limits_t limits;
    cdlora_copy(&limits, &node->limits, sizeof limits);
    if (!(node->config->controls & CDLORA_CHANNELS)) {
        limits.channels = 1;
    } else if (node->learner_id == CDLORA_CUCB && limits.channels & ~node->round) {
        limits.channels &= (uint16_t)~node->round;
    }
    limits.sfs &= (uint16_t)((2u << slowest) - 1);
    if (!limits.sfs) limits.sfs = (uint16_t)(1u << slowest);
    if (node->learner_id == CDLORA_CUCB) return cdlora_paper_choose(node, &limits);
    if (limits.budget) limits.size = (uint16_t)((node->usual_size + 31) >> 5 << 1);
    limits.watched = watched;
    return cdlora_bayes_choose(node, fcnt, &limits);
}

unsigned cdlora_choose(cdlora_t *node, unsigned slowest, unsigned misses, bool watched, bool sturdy,
                       uint16_t *repeat_mask) {
    unsigned channel = 0, sf = FREE, level = FREE, copies = 1;
    uint16_t fcnt = (uint16_t)(node->fcnt + 1u);
    bool bayes = node->learner_id == CDLORA_BAYES;
    *repeat_mask = 0;
    if (node->mode != CDLORA_CENTRALIZED) {
        unsigned choice = learners_choice(node, fcnt, slowest, watched);
        channel = CHANNEL_OF(choice);
        sf = SF_OF(choice);
        level = LEVEL_OF(choice);
        if (bayes) {
            copies = COPIES_OF(choice);
            *repeat_mask = (uint16_t)cdlora_repeat_channels(&node->learner.bayes, channel);
        }
        sturdy = bayes && (sturdy || node->survey_left);
        if (sturdy) sf = SF_OF(cdlora_cheapest(node, channel, 1, 1));
        if (!(bayes && node->survey_left) && (sturdy || misses >= (bayes ? FULL_POWER_MISSES : DEAD))) {
            sf += sturdy ? 2 * misses : (misses - 2) / 2;
            if (sf > slowest || misses >= DEAD) sf = slowest;
            if (misses >= SEARCHING && node->config->controls & CDLORA_CHANNELS) {
                channel = in_turn(node, misses + (misses >= DEAD ? fcnt * UINT32_C(37) >> 5 : 0));
            }
            level = 0;
            copies = 1;
        }
    }
    if (node->survey_left) {
        unsigned asked = cdlora_sf_index(node, node->command[AT_SURVEY] >> 4);
        if (asked != FREE) sf = asked;
        channel = in_turn(node, fcnt);
        level = 0;
        copies = 1;
    }
    return CHOICE(channel, sf == FREE || sf < slowest ? sf : slowest, level) | COPIES(copies);
}
