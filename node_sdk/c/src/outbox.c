/* Which control frame the device owes the service, and its bytes. */
#include "internal.h"

enum { FIRST_HELLO = 2, LONGEST_GAP = 1024, REPORT_EVERY = 255, EXTENDED = 0x80 };

void cdlora_greet(cdlora_t *node) {
    node->hello_in = FIRST_HELLO;
    node->hello_gap = 0;
}

void cdlora_answer(cdlora_t *node, unsigned seq, unsigned refused) {
    node->answer_due = true;
    node->heard_seq = (uint8_t)seq;
    node->refused = (uint8_t)refused;
    if (node->hello_gap) node->hello_in = node->hello_gap = LONGEST_GAP;
}

unsigned cdlora_due(const cdlora_t *node) {
    if (node->answer_due) return ANSWER;
    if (!node->hello_in) return HELLO;
    return node->reported >= node->report_at ? REPORT : NOTHING;
}

void cdlora_outbox_sent(cdlora_t *node, unsigned kind) {
    if (kind == NOTHING) {
        if (node->hello_in) node->hello_in--;
    } else if (kind == HELLO) {
        node->hello_in = node->hello_gap = (uint16_t)cdlora_clamp(4 * node->hello_gap, 4, LONGEST_GAP);
    } else if (kind == ANSWER) {
        node->answer_due = false;
    } else {
        node->report_at = REPORT_EVERY;
        node->reported = 0;
        node->airtime = node->radiated = node->supply = 0;
    }
}

void cdlora_spent(cdlora_t *node, unsigned choice, unsigned copies) {
    static const uint16_t tenths_mw[] = { 1000, 1259, 1585, 1995, 2512, 3162, 3981, 5012, 6310, 7943 };
    int dbm = cdlora_dbm(node, LEVEL_OF(choice));
    int32_t scale = 1;
    if (node->reported >= REPORT_EVERY) return;
    for (; dbm < 30; dbm += 10) scale *= 10;
    node->reported++;
    node->airtime += 1u << SF_OF(choice);
    node->supply += cdlora_supply(node, LEVEL_OF(choice)) * copies << SF_OF(choice);
    node->supply += (node->config->radio->listen * UINT32_C(11) >> 4) * (copies - 1);
    node->radiated += (uint32_t)cdlora_divide(tenths_mw[dbm - 30] * INT32_C(10), scale) * copies << SF_OF(choice);
}

static uint32_t mean(const cdlora_t *node, uint32_t sum) {
    return (uint32_t)cdlora_up_to((int32_t)cdlora_divide64(sum, node->airtime), UINT16_MAX);
}

bool cdlora_control_frame(const cdlora_t *node, uint8_t frame[CDLORA_FRAME_SIZE]) {
    const cdlora_config_t *config = node->config;
    unsigned kind = cdlora_due(node);
    if (kind == NOTHING || config->standalone) return false;
    frame[0] = (uint8_t)kind;
    frame[1] = node->command[AT_SEQ];
    frame[2] = (uint8_t)(node->mode | node->learner_id << 2 | node->fallback << 4);
    cdlora_bayes_link(node, frame + 8);
    if (kind == HELLO) {
        frame[3] = config->controls;
        frame[4] = config->region->code;
        cdlora_put(frame + 5, node->available, 2);
        frame[7] = (uint8_t)cdlora_dbm(node, 0);
        frame[8] = (uint8_t)cdlora_dbm(node, node->level_count - 1u);
        frame[9] = node->min_channels;
    } else if (kind == ANSWER) {
        frame[3] = node->heard_seq;
        frame[4] = node->refused;
        cdlora_put(frame + 5, node->limits.channels, 2);
        frame[7] = (uint8_t)(node->limits.sfs | EXTENDED);
    } else {
        frame[3] = (uint8_t)node->reported;
        cdlora_put(frame + 4, mean(node, node->radiated), 2);
        cdlora_put(frame + 6, mean(node, node->supply), 2);
    }
    frame[10] = (uint8_t)cdlora_crc32(frame, 10);
    return true;
}
