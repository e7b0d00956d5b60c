/* The default learner. Decibels and variances are Q8, probabilities Q12. */
#include "internal.h"

#define GAIN_VAR (64 * DB)
#define OFFSET_VAR (6 * DB)
#define TRUSTED_VAR (12 * DB)
#define NEARLY_BEST 256
#define DRIFT (12 * DB)
#define LOSS_PRICE 256
#define EACH_CHANNEL(node, c) \
    for (cdlora_channel_t *c = (node)->learner.bayes.channel, *end = c + (node)->config->channels; c < end; c++)

static const uint16_t tails[] = { 2048, 1844, 1644, 1449, 1264, 1089, 928, 781, 650, 534, 433,
                                  346,  274,  213,  164,  125,  93,   69,  50,  36,  25,  18,
                                  12,   8,    6,    4,    2,    2,    1,   1,   0 };
static const uint8_t mills_ratios[] = { 135, 128, 120, 113, 105, 98, 90, 83, 76, 69, 62, 55, 49, 43, 37, 31, 26,
                                        21,  16,  12,  9,   7,   4,  3,  2,  1,  1,  0,  0,  0,  0,  0,  0 };
static const uint16_t typical_airtime_ms[SFS] = { 72, 134, 247, 453, 987, 1811 };

static int32_t tail(int32_t eighths) {
    int32_t beyond = tails[cdlora_clamp(eighths < 0 ? -eighths : eighths, 0, 30)];
    return eighths < 0 ? 4096 - beyond : beyond;
}

static int32_t root(int32_t variance) { return cdlora_isqrt((uint32_t)variance); }

static void widen(int32_t *variance, int32_t by) { *variance = cdlora_clamp(*variance + by, 0, GAIN_VAR); }

static void grow_stale(cdlora_t *node, unsigned by) {
    if (node->staleness < REPLAN) node->staleness = (uint8_t)(node->staleness + by);
}

void cdlora_bayes_start(cdlora_t *node) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    belief->gain = -2 * DB;
    belief->gain_var = GAIN_VAR;
    belief->noise = 10 * DB;
    belief->readings = 6;
    EACH_CHANNEL(node, channel) channel->offset_var = OFFSET_VAR;
    node->drift = 0;
    node->staleness = REPLAN;
}

int32_t cdlora_bayes_margin(const cdlora_t *node, unsigned choice) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    if (node->learner_id != CDLORA_BAYES) return 0;
    int32_t cut = cdlora_dbm(node, 0) - cdlora_dbm(node, LEVEL_OF(choice));
    return belief->gain + belief->channel[CHANNEL_OF(choice)].offset + 1920 + 640 * (int32_t)SF_OF(choice) - DB * cut;
}

void cdlora_bayes_doubt(cdlora_t *node) {
    if (node->learner_id == CDLORA_BAYES) widen(&node->learner.bayes.gain_var, 16 * DB);
    node->staleness = REPLAN;
}

/* Doubts every channel so much that each is worth another look. */
static void start_over(cdlora_t *node) {
    node->drift = 0;
    cdlora_bayes_doubt(node);
    EACH_CHANNEL(node, channel) {
        channel->offset >>= 2;
        channel->offset_var = 4 * OFFSET_VAR;
        channel->loss >>= 1;
    }
}

/* Starts over when errors keep falling on one side. */
static void watch(cdlora_t *node, int32_t score) {
    int32_t drift = node->drift + score - (node->drift >> 4);
    node->drift = (int16_t)drift;
    if (drift <= -DRIFT || drift >= DRIFT) start_over(node);
}

typedef struct {
    int32_t noise, error, shrink, excess;
} reading_t;

/* Gives one (mean, variance) pair its share of a reading, and returns that share in Q12. */
static int32_t share(int32_t *mean, int32_t *variance, int32_t total, const reading_t *reading) {
    int32_t part = cdlora_divide(*variance << 12, total);
    *mean += (part * reading->error + 2048) >> 12;
    *variance -= (*variance * part >> 8) * reading->shrink >> 12;
    return part;
}

static void update(cdlora_bayes_t *belief, cdlora_channel_t *channel, const reading_t *reading) {
    int32_t total = belief->gain_var + channel->offset_var + reading->noise;
    int32_t rest = 4096 - share(&belief->gain, &belief->gain_var, total, reading);
    rest -= share(&channel->offset, &channel->offset_var, total, reading);
    belief->gain = cdlora_clamp(belief->gain, -64 * DB, 64 * DB);
    channel->offset = cdlora_clamp(channel->offset, -32 * DB, 32 * DB);
    if (belief->readings < 96) belief->readings++;
    int32_t step = (belief->noise * rest >> 12) * reading->excess >> 8;
    belief->noise = cdlora_clamp(belief->noise + cdlora_divide(step, belief->readings), 2 * DB, 100 * DB);
}

void cdlora_bayes_measured(cdlora_t *node, unsigned index, int32_t error, int32_t frames) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[index];
    reading_t reading;
    if (node->learner_id != CDLORA_BAYES) return;
    reading.error = error = cdlora_clamp(error, -48 * DB, 48 * DB);
    reading.noise = cdlora_divide(belief->noise, frames) + DB / 2;
    int32_t total = belief->gain_var + channel->offset_var + reading.noise;
    int32_t square = error * error >> 8;
    int32_t score = cdlora_divide(error * 16, root(total));
    if (square > 12 * total) {
        reading.error += channel->offset;
        start_over(node);
        reading.error -= channel->offset;
    }
    reading.shrink = 256;
    reading.excess = cdlora_clamp(score * score >> 8, 0, 9 * 256) - 256;
    update(belief, channel, &reading);
    watch(node, score);
}

/* Learns that a margin lay on one side of zero; returns the Q8 belief that it did. */
static int32_t censored(cdlora_t *node, unsigned choice, int32_t side, int32_t other_loss) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[CHANNEL_OF(choice)];
    reading_t reading;
    int32_t spread = root(belief->gain_var + channel->offset_var + belief->noise);
    int32_t eighths = cdlora_clamp(cdlora_divide(side * cdlora_bayes_margin(node, choice), 2 * spread), -32, 32);
    int32_t weight = 256;
    if (side < 0) {
        int32_t weak = tail(-eighths) + 1;
        weight = cdlora_divide(weak << 8, weak + (cdlora_clamp(other_loss, 0, 4096) * (4097 - weak) >> 12));
    }
    int32_t mills = mills_ratios[(eighths + 33) >> 1];
    int32_t score = side * (mills * weight >> 5);
    reading.noise = belief->noise;
    reading.error = score * spread >> 4;
    reading.shrink = cdlora_clamp(mills * (mills + 4 * eighths) >> 2, 0, 256) * weight >> 8;
    reading.excess = -eighths * mills * weight >> 8;
    update(belief, channel, &reading);
    watch(node, score);
    return weight;
}

void cdlora_bayes_arrived(cdlora_t *node, unsigned choice, bool measured) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[CHANNEL_OF(choice)];
    channel->loss -= (channel->loss + 63) >> 6;
    belief->crowding -= belief->crowding >> 7;
    channel->run = 0;
    grow_stale(node, 3);
    if (!measured) censored(node, choice, 1, 0);
}

void cdlora_bayes_missed(cdlora_t *node, unsigned choice, bool certain) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[CHANNEL_OF(choice)];
    int32_t loss = channel->loss;
    int32_t unexplained = 256 - censored(node, choice, -1, loss + (certain ? 64 : 1024));
    int32_t run = cdlora_clamp(channel->run + !certain, 0, 3);
    channel->loss += ((4096 - loss) * unexplained >> 8) << run >> 6;
    if (certain) belief->crowding += 2 * unexplained - (belief->crowding >> 7);
    channel->run = run + 1;
    grow_stale(node, 3);
}

void cdlora_bayes_forget(cdlora_t *node) {
    if (node->learner_id != CDLORA_BAYES) return;
    widen(&node->learner.bayes.gain_var, DB / 8);
    grow_stale(node, 24);
    EACH_CHANNEL(node, channel) {
        channel->offset -= cdlora_divide(channel->offset, 128);
        channel->offset_var += (OFFSET_VAR - channel->offset_var) >> 6;
        channel->loss -= (channel->loss + 63) >> 6;
    }
}

static int32_t mean_offset(const cdlora_t *node) {
    unsigned mask = node->config->controls & CDLORA_CHANNELS ? node->limits.channels : 1;
    int32_t sum = 0;
    for (unsigned c = 0; c < CDLORA_MAX_CHANNELS; c++) {
        if (mask >> c & 1) sum += node->learner.bayes.channel[c].offset;
    }
    return cdlora_divide(sum, (int32_t)cdlora_count(mask));
}

bool cdlora_bayes_link(const cdlora_t *node, uint8_t link[2]) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    bool known = node->learner_id == CDLORA_BAYES && belief->gain_var <= 2 * TRUSTED_VAR;
    link[0] = known ? (uint8_t)cdlora_clamp((belief->gain + mean_offset(node) + 64) >> 7, -127, 127) : NO_SNR;
    link[1] = known ? (uint8_t)(root(belief->noise) >> 2) : 0;
    return known;
}

void cdlora_bayes_adopt(cdlora_t *node, const uint8_t link[2]) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    if (node->learner_id != CDLORA_BAYES) return;
    belief->gain = (int32_t)(int8_t)link[0] * 128 - mean_offset(node);
    belief->gain_var = 3 * DB;
    belief->noise = cdlora_clamp((int32_t)link[1] * link[1] * 16, 2 * DB, 100 * DB);
    belief->readings = 8;
    node->staleness = REPLAN;
}

/* The cheapest choice on a channel, with a price on loss that rises beyond the target. */
static unsigned settle(const cdlora_t *node, unsigned channel) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    int32_t allowed = node->plan_limits.loss_steps * 8;
    int32_t doubt = cdlora_clamp(belief->gain_var + belief->channel[channel].offset_var, 0, TRUSTED_VAR);
    int32_t eighth = 2 * root(doubt + belief->noise);
    int32_t slowing = cdlora_divide(belief->crowding * 24, allowed), lowest = INT32_MAX;
    unsigned best = channel;
    for (unsigned arm = 0; arm < SFS * 16; arm++) {
        unsigned sf = arm >> 4, level = arm & 15, choice = CHOICE(channel, sf, level);
        if (!(node->plan_limits.sfs >> sf & node->plan_limits.levels >> level & 1)) continue;
        int32_t margin = cdlora_bayes_margin(node, choice);
        int32_t loss = tail(cdlora_divide(margin + 1024 * eighth, eighth) - 1024); /* Rounded down. */
        uint32_t charge = typical_airtime_ms[sf] * cdlora_supply(node, level) + UINT32_C(50) * node->config->radio->listen;
        int32_t cost = cdlora_log2(charge, 8) + cdlora_divide(loss * LOSS_PRICE, allowed) + slowing * (int32_t)sf;
        if (loss > 2048) {
            cost = (INT32_C(1) << 24) - margin;
        } else if (loss > allowed) {
            cost += (loss - allowed) >> 1;
        }
        if (cost < lowest) {
            best = choice;
            lowest = cost;
        }
    }
    return best;
}

/* Plans the channels to use, best first. */
static void replan(cdlora_t *node) {
    unsigned left = node->plan_limits.channels, size = 0;
    int32_t cut = 0;
    for (; left && size < SLOTS; size++) {
        int32_t lowest = INT32_MAX;
        unsigned best = 0;
        for (unsigned c = 0; c < CDLORA_MAX_CHANNELS; c++) {
            const cdlora_channel_t *channel = &node->learner.bayes.channel[c];
            int32_t rank = 2 * channel->loss - channel->offset - (node->watched ? 24 : -8) * root(channel->offset_var);
            if (left >> c & 1 && rank < lowest) {
                best = c;
                lowest = rank;
            }
        }
        if (!size) cut = lowest + NEARLY_BEST;
        if (size >= 2 && size >= node->min_channels && lowest > cut) break;
        left &= ~(1u << best);
        node->plan[size] = (uint16_t)settle(node, best);
    }
    node->plan_size = (uint8_t)size;
}

unsigned cdlora_bayes_choose(cdlora_t *node, unsigned slot, const cdlora_limits_t *limits, bool watched) {
    if (node->staleness >= REPLAN || watched != node->watched || cdlora_differ(limits, &node->plan_limits, sizeof *limits)) {
        cdlora_copy(&node->plan_limits, limits, sizeof *limits);
        node->watched = watched;
        node->staleness = 0;
        replan(node);
    }
    while (slot >= node->plan_size) slot -= node->plan_size;
    return node->plan[slot];
}
