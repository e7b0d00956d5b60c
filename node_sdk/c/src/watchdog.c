/* When to ask the network for a sign of life, and what to do when none comes. */
#include "internal.h"

enum { PRICE = 100, MOST_CREDIT = 3 * PRICE, SEARCHING_GAP = 7, DEAD_GAP = 48 };
enum { LAPSE = 1024, LAPSE_LEARNING = 256, LAPSE_SUMMARISED = 512 };

bool cdlora_wants_check(const cdlora_t *node) {
    if (node->misses >= SEARCHING) return node->quiet >= (node->misses >= DEAD ? DEAD_GAP : SEARCHING_GAP);
    if (!node->quiet && node->config->link_checks_per_100 != PRICE) return false;
    return (node->credit >= PRICE && !node->served) || node->misses ||
           node->quiet >= (node->summarised ? SUMMARY_SILENCE : SILENCE);
}

static bool lost(const cdlora_t *node) { return node->misses >= SEARCHING || node->unheard >= BACK_OFF_UPLINKS; }

void cdlora_heard(cdlora_t *node) {
    if (lost(node) && node->fallback) cdlora_greet(node);
    if (node->misses >= FULL_POWER_MISSES) cdlora_look_again(node);
    node->unheard = node->misses = 0;
}

void cdlora_watch(cdlora_t *node, unsigned outcome) {
    int32_t credit = node->credit;
    if (node->quiet < 255) node->quiet++;
    if (node->link_check) {
        if (!node->summarised && node->quiet > SILENCE) node->served = false;
        credit = cdlora_within(credit - PRICE, MOST_CREDIT);
    }
    node->credit = cdlora_within(credit + node->config->link_checks_per_100, MOST_CREDIT);
    if (node->link_check || outcome > CDLORA_HEARD) node->quiet = 0;
    if (node->misses > 1) node->unsummarised = 0;
    if (outcome == CDLORA_HEARD || outcome == CDLORA_DELIVERED) {
        cdlora_heard(node);
    } else if (node->mode == CDLORA_CENTRALIZED) {
        if (node->unheard < BACK_OFF_UPLINKS) node->unheard++;
    } else if (outcome != CDLORA_UNKNOWN && node->misses < DEAD && ++node->misses == FULL_POWER_MISSES) {
        cdlora_bayes_doubt(node);
    }
    if (!node->command[AT_SEQ] || node->fallback) return;
    unsigned lapse = !node->mode ? LAPSE : node->summarised ? LAPSE_SUMMARISED : LAPSE_LEARNING;
    if (++node->unserved >= lapse || lost(node)) {
        cdlora_expect_summaries(node, false);
        node->fallback = node->save_due = true;
        node->survey_left = 0;
        cdlora_refresh(node);
        cdlora_greet(node);
    }
}

void cdlora_look_again(cdlora_t *node) {
    node->served = false;
    if (node->config->link_checks_per_100 && node->credit < PRICE) node->credit = PRICE;
}

void cdlora_expect_summaries(cdlora_t *node, bool expected) {
    node->summarised = expected;
    node->staleness = REPLAN;
}

void cdlora_served(cdlora_t *node) {
    node->served = true;
    node->unserved = node->quiet = 0;
}
