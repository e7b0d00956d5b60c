/* The default learner: from a belief about the link to a channel, SF, power and repeats. */
#include "internal.h"

enum { TRUSTED_VAR = 12 * DB, NEARLY_BEST = DB, MUCH_WORSE = 6 * DB, OPTIMISM = 24, PESSIMISM = -16, PROBE_EVERY = 8 };
enum { LOSS_PRICE = 128, SHORTFALL_PRICE = 1792 };
enum { FADE_MARGIN = 16 * DB, FADE_DRIFT_VAR = 8 * DB, CHARGE_STEPS_BELOW = 176 };
enum { STOCK_MARGIN = 47 * DB / 4, STOCK_PEAK = 45, STOCK_SLACK = 82 };
#define UNDER_MARGIN (INT32_C(1) << 24)
#define OVER_BUDGET (INT32_C(1) << 26)

unsigned cdlora_repeat_channels(const cdlora_bayes_t *belief, unsigned first) {
    unsigned others = belief->repeat_mask & ~(1u << first);
    return others ? others : belief->repeat_mask;
}

int32_t cdlora_stray(const cdlora_bayes_t *belief, unsigned channel) {
    int32_t excess = belief->channel[channel].loss - belief->least_loss;
    return cdlora_either(STRAY(belief), excess >= BAD_CHANNEL + belief->shared ? excess : 0);
}

static int32_t loss_cost(int32_t loss, int32_t allowed) {
    int32_t excess = loss > allowed ? loss - allowed : 0;
    return cdlora_divide(loss * LOSS_PRICE, allowed) + (excess * SHORTFALL_PRICE >> 12);
}

/* Keeping to the budget comes first, then keeping the least margin, and then the cost. */
static int32_t bounded(const cdlora_t *node, int32_t cost, int32_t margin, unsigned choice) {
    const cdlora_limits_t *limits = &node->plan_limits;
    if (limits->budget) {
        uint32_t charge = cdlora_charge(node, choice, limits->size) * COPIES_OF(choice);
        int32_t over = cdlora_log2(charge, 4) - CHARGE_STEPS_BELOW - limits->budget;
        if (over >= 0) return OVER_BUDGET + (over << 20) + cost;
    }
    int32_t lacking = 64 * (int32_t)limits->least_margin - margin;
    return limits->least_margin && lacking > 0 ? UNDER_MARGIN + (lacking << 8) + cost : cost;
}

static int32_t miss(int32_t margin, int32_t sixteenth, int32_t stray) {
    return cdlora_either(cdlora_below_zero(margin, sixteenth), stray);
}

/* The choice and copies that cost least, with the first copy on `channel`. */
unsigned cdlora_cheapest(const cdlora_t *node, unsigned channel, unsigned levels, unsigned most_copies) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    unsigned others = cdlora_repeat_channels(belief, channel), best = channel | COPIES(1);
    int32_t apart = cdlora_mean_offset(node, others) - belief->channel[channel].offset;
    int32_t others_stray = cdlora_stray(belief, (unsigned)cdlora_log2(others, 0)), stray = cdlora_stray(belief, channel);
    int32_t lowest = INT32_C(1) << 30;
    int32_t variance = cdlora_up_to(belief->gain_var + belief->channel[channel].offset_var, TRUSTED_VAR) >> 1;
    int32_t sixteenth = cdlora_root(belief->noise + variance), error = cdlora_root(variance) << 4;
    unsigned sturdiest = CHOICE(channel, cdlora_log2(node->plan_limits.sfs, 0), cdlora_log2(levels & -levels, 0));
    int32_t stock = STOCK_MARGIN - STOCK_PEAK * cdlora_root(belief->noise + 4 * belief->drift_var);
    int32_t allowed = node->plan_limits.loss_steps * 8;
    int32_t most = cdlora_bayes_margin(node, sturdiest);
    int32_t tolerated = miss(stock < most ? stock : most, sixteenth, stray) + STOCK_SLACK;
    if (tolerated < allowed) tolerated = allowed;
    for (unsigned arm = 0; arm < SFS * 16; arm++) {
        unsigned sf = arm >> 4, level = arm & 15, choice = CHOICE(channel, sf, level);
        if (!(node->plan_limits.sfs >> sf & levels >> level & 1)) continue;
        int32_t energy = cdlora_energy(node, choice), margin = cdlora_bayes_margin(node, choice);
        if (energy >= lowest || (margin < 0 && choice != sturdiest)) continue;
        int32_t low = miss(margin - error, sixteenth, stray), high = miss(margin + error, sixteenth, stray);
        for (unsigned copies = 1; copies <= most_copies; copies++) {
            int32_t loss = (low + high) * (4096 - belief->shared) >> 13;
            int32_t cost = energy * (int32_t)copies + loss_cost(loss, allowed);
            if (loss > tolerated) cost += energy * ((loss - tolerated) >> 1) >> 7;
            if (margin < FADE_MARGIN) cost += (FADE_MARGIN - margin) * belief->fade_price >> 13;
            cost = bounded(node, cost, margin, choice | COPIES(copies));
            if (cost < lowest) {
                best = choice | COPIES(copies);
                lowest = cost;
            }
            low = low * miss(margin + apart - error, sixteenth, others_stray) >> 12;
            high = high * miss(margin + apart + error, sixteenth, others_stray) >> 12;
        }
    }
    return best;
}

/* The best of a mask of channels, which must not be empty, and its rank. Lower is better. */
static unsigned best_of(const cdlora_bayes_t *belief, unsigned mask, int32_t optimism, int32_t *lowest) {
    unsigned best = 0;
    *lowest = INT32_MAX;
    for (unsigned c = 0; c < CDLORA_MAX_CHANNELS; c++) {
        const cdlora_channel_t *channel = &belief->channel[c];
        if (!(mask >> c & 1)) continue;
        int32_t rank = 2 * channel->loss - channel->offset - optimism * cdlora_root(channel->offset_var);
        if (rank < *lowest) {
            best = c;
            *lowest = rank;
        }
    }
    return best;
}

static void make_plan(cdlora_t *node) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    const cdlora_limits_t *limits = &node->plan_limits;
    unsigned two = node->min_channels > 2 ? node->min_channels : 2, size = 0, left = limits->channels;
    unsigned least = node->summarised ? node->min_channels : two, most = node->summarised ? two : SLOTS;
    int32_t best = 0, rank, last;
    cdlora_losses_fit(belief);
    belief->repeat_mask = belief->probe = 0;
    belief->least_loss = 4096;
    for (; left && size < most; size++) {
        unsigned channel = best_of(belief, left, limits->watched && !node->summarised ? OPTIMISM : PESSIMISM, &rank);
        if (!size) best = rank;
        bool hops = size < least || rank <= best + NEARLY_BEST;
        if ((hops || size == 1) && rank <= best + MUCH_WORSE) belief->repeat_mask |= (uint16_t)(1u << channel);
        if (!hops) break;
        left &= ~(1u << channel);
        belief->least_loss = cdlora_up_to(belief->channel[channel].loss, belief->least_loss);
        node->plan[size] = (uint16_t)channel;
    }
    node->plan_size = (uint8_t)size;
    belief->fade_price = 0;
    EACH_CHANNEL(node, channel) {
        if (channel->loss - belief->least_loss < BAD_CHANNEL) continue;
        belief->fade_price = cdlora_up_to(belief->drift_var, FADE_DRIFT_VAR);
    }
    if (node->summarised && left) {
        unsigned channel = best_of(belief, left, OPTIMISM, &rank);
        best_of(belief, 1u << node->plan[size - 1], 0, &last);
        if (size == 1 || rank < last) {
            belief->probe = (uint16_t)cdlora_cheapest(node, channel, limits->levels, limits->most_copies);
        }
    }
    while (size--) node->plan[size] = (uint16_t)cdlora_cheapest(node, node->plan[size], limits->levels, limits->most_copies);
}

unsigned cdlora_bayes_choose(cdlora_t *node, unsigned fcnt, const cdlora_limits_t *limits) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    if (node->staleness >= REPLAN || cdlora_differ(limits, &node->plan_limits, sizeof *limits)) {
        cdlora_copy(&node->plan_limits, limits, sizeof *limits);
        node->staleness = 0;
        make_plan(node);
    }
    if (belief->probe && fcnt % PROBE_EVERY == PROBE_EVERY - 1) return belief->probe;
    return node->plan[cdlora_remainder(fcnt % SLOTS, node->plan_size)];
}
