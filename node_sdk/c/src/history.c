/* The choices behind recent uplinks. Each teaches at most once, so repeated feedback is harmless. */
#include "internal.h"

void cdlora_history_add(cdlora_t *node, uint32_t fcnt, unsigned entry) {
    for (int32_t steps = cdlora_up_to((uint16_t)(fcnt - node->fcnt), DEPTH); steps; steps--) {
        if (node->unsummarised < DEPTH) node->unsummarised++;
        cdlora_copy(node->history + 1, node->history, (DEPTH - 1) * sizeof *node->history);
        node->history[0] = 0;
    }
    node->fcnt = (uint16_t)fcnt;
    node->started = true;
    node->history[0] = (uint16_t)entry;
}

/* Compares a slot's mean margin with the mean expected, and credits its newest channel. Bit n of
 * `arrived` is the uplink `lag` + n before the newest. */
static void teach_margin(cdlora_t *node, int lag, uint32_t arrived, int32_t margin_db) {
    int32_t expected = 0, count = 0, frames = 0;
    unsigned channel = 0, entry = 0;
    for (int age = 31; age >= 0; age--) {
        if (!(arrived >> age & 1) || lag + age >= DEPTH) continue;
        entry = node->history[lag + age];
        if (!entry) return;
        expected += cdlora_bayes_margin(node, entry);
        count++;
        if (entry & OPEN) {
            frames = CHANNEL_OF(entry) == channel ? frames + 1 : 1;
            channel = CHANNEL_OF(entry);
        }
    }
    if (!frames) return;
    int32_t margin = COPIES_OF(entry) > 1 ? cdlora_untruncated(node, margin_db * DB) : margin_db * DB;
    cdlora_bayes_measured(node, channel, margin - cdlora_divide(expected, count), frames);
}

bool cdlora_history_teach(cdlora_t *node, const uint8_t *feedback) {
    unsigned span = (unsigned)cdlora_get(feedback + 1, 2);
    uint32_t arrived = cdlora_get(feedback + 3, 4), margins = cdlora_get(feedback + 7, 4);
    int lag = (int)((node->fcnt - span) & 0x7FF), oldest = (int)(span >> 11);
    bool news = false;
    if (arrived >> oldest > 1) return false;
    node->unserved = 0;
    for (unsigned slot = 0; slot < SLOTS && node->learner_id == CDLORA_BAYES; slot++, margins >>= 4) {
        uint32_t in_slot = UINT32_C(0x01010101) << (span - slot) % SLOTS;
        teach_margin(node, lag, arrived & in_slot, 2 * (int32_t)(margins & 15));
    }
    for (int age = oldest; age >= 0; age--) {
        if (lag + age >= DEPTH) continue;
        uint16_t *entry = &node->history[lag + age];
        if (*entry & OPEN) {
            *entry &= (uint16_t)~OPEN;
            news = true;
            cdlora_teach(node, *entry, arrived >> age & 1, true);
        }
    }
    return news;
}
