/* When to ask the network for a sign of life, and what to do when none comes. */
#include "internal.h"

enum { SILENCE = 72, PRICE = 100, MOST_CREDIT = 3 * PRICE, LAPSE = 1024, LAPSE_LEARNING = 256 };

bool cdlora_wants_check(const cdlora_t *node) {
    if (node->misses >= DEAD) return node->quiet >= 32;
    if (!node->quiet && node->config->link_checks_per_100 != PRICE) return false;
    return (node->credit >= PRICE && !node->served) || node->misses || node->quiet >= SILENCE;
}

static bool lost(const cdlora_t *node) { return node->misses >= SEARCHING || node->unheard >= DEAF; }

void cdlora_heard(cdlora_t *node) {
    if (lost(node) && node->fallback) cdlora_greet(node);
    if (node->misses >= WORRIED && node->config->link_checks_per_100) node->credit = PRICE;
    node->unheard = node->misses = 0;
}

void cdlora_watch(cdlora_t *node, unsigned outcome) {
    int32_t credit = node->credit;
    if (node->quiet < 255) node->quiet++;
    if (node->link_check) {
        if (node->quiet > SILENCE) node->served = false;
        credit = cdlora_clamp(credit - PRICE, -MOST_CREDIT, MOST_CREDIT);
    }
    node->credit = (int16_t)cdlora_clamp(credit + node->config->link_checks_per_100, -MOST_CREDIT, MOST_CREDIT);
    if (node->link_check || outcome > CDLORA_HEARD) node->quiet = 0;
    if (outcome == CDLORA_HEARD || outcome == CDLORA_DELIVERED) {
        cdlora_heard(node);
    } else if (node->mode == CDLORA_CENTRALIZED) {
        if (node->unheard < DEAF) node->unheard++;
    } else if (outcome != CDLORA_UNKNOWN && node->misses < DEAD && ++node->misses == WORRIED) {
        cdlora_bayes_doubt(node);
    }
    if (!node->command[AT_SEQ] || node->fallback) return;
    if (++node->unserved >= (node->mode ? LAPSE_LEARNING : LAPSE) || lost(node)) {
        node->fallback = node->save_due = true;
        node->survey_left = 0;
        cdlora_refresh(node);
        cdlora_greet(node);
    }
}

void cdlora_served(cdlora_t *node) {
    node->served = true;
    node->unserved = node->quiet = 0;
}
