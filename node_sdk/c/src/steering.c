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

static unsigned in_turn(const cdlora_t *node, int32_t turn) {
    int32_t count = (int32_t)cdlora_count(node->available);
    turn -= cdlora_divide(turn, count) * count;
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
    return cdlora_bayes_choose(node, fcnt % SLOTS, &limits, watched);
}

unsigned cdlora_choose(cdlora_t *node, unsigned slowest, bool watched) {
    unsigned channel = 0, sf = FREE, level = FREE, misses = node->misses;
    uint16_t fcnt = (uint16_t)(node->fcnt + 1u);
    if (node->mode != CDLORA_CENTRALIZED) {
        unsigned choice = learners_choice(node, fcnt, slowest, watched);
        channel = CHANNEL_OF(choice);
        sf = SF_OF(choice);
        level = LEVEL_OF(choice);
        if (misses >= (node->learner_id == CDLORA_BAYES ? WORRIED : DEAD)) {
            if (misses >= SEARCHING && node->config->controls & CDLORA_CHANNELS) {
                channel = in_turn(node, (int32_t)misses + (misses >= DEAD ? (int32_t)fcnt * 37 >> 5 : 0));
            }
            sf = misses >= DEAD ? slowest : sf + (misses - 2) / 2;
            level = 0;
        }
    }
    if (node->survey_left) {
        unsigned asked = cdlora_sf_index(node, node->command[AT_SURVEY] >> 4);
        if (asked != FREE) sf = asked;
        channel = in_turn(node, fcnt);
        level = 0;
    }
    return CHOICE(channel, sf == FREE || sf < slowest ? sf : slowest, level);
}
