/* The paper's bandit in Q20: D-LoRa, or CD-LoRa when given one channel and fewer SFs. */
#include "internal.h"

#define TWO_LN_2 UINT32_C(1453635)
#define ETA UINT32_C(1887437)
enum { LEVEL_ARMS = SFS, CHANNEL_ARMS = SFS + MAX_LEVELS };

/* An arm's part in the sum that its reward is scaled by: bit rate for an SF, dBm for a power. */
static uint32_t weight(const cdlora_t *node, unsigned first, unsigned index) {
    if (!first) return (index + 7) << (5 - index);
    int least = cdlora_dbm(node, node->level_count - 1u);
    return (uint32_t)(cdlora_dbm(node, index) + (least <= 0 ? 2 - least : 0));
}

static uint32_t bonus(const cdlora_t *node, unsigned first, unsigned mask, unsigned index) {
    uint32_t total = 0;
    if (first == CHANNEL_ARMS) return 0;
    for (unsigned i = 0; i < MAX_LEVELS; i++) {
        if (first ? i < node->level_count : mask >> i & 1) total += weight(node, first, i);
    }
    uint32_t own = weight(node, first, index);
    return (uint32_t)cdlora_divide64(first ? ETA * (total - own) : own << 20, total);
}

static unsigned best(const cdlora_t *node, unsigned first, unsigned mask) {
    const cdlora_paper_t *paper = &node->learner.paper;
    unsigned choice = 0;
    int32_t top = -1;
    for (unsigned index = 0; index < 16; index++) {
        if (!(mask >> index & 1)) continue;
        uint32_t count = paper->arm[first + index].count;
        if (!count) return index;
        uint64_t width = cdlora_multiply64((uint32_t)cdlora_log2(paper->t, 20), TWO_LN_2);
        int32_t bound = cdlora_isqrt(cdlora_divide64(width, count));
        bound += (int32_t)cdlora_divide64((uint64_t)paper->arm[first + index].arrivals << 20, count);
        bound += (int32_t)bonus(node, first, mask, index);
        if (bound > top) {
            choice = index;
            top = bound;
        }
    }
    return choice;
}

unsigned cdlora_paper_choose(const cdlora_t *node, const cdlora_limits_t *limits) {
    return CHOICE(best(node, CHANNEL_ARMS, limits->channels), best(node, 0, limits->sfs),
                  best(node, LEVEL_ARMS, limits->levels));
}

void cdlora_paper_reward(cdlora_t *node, unsigned choice, bool reward) {
    static const uint8_t firsts[] = { CHANNEL_ARMS, 0, LEVEL_ARMS };
    cdlora_paper_t *paper = &node->learner.paper;
    paper->t++;
    for (unsigned i = 0; i < 3; i++, choice >>= 4) {
        paper->arm[firsts[i] + (choice & 15)].count++;
        paper->arm[firsts[i] + (choice & 15)].arrivals += reward;
    }
}
