/* What a device believes about its link. Decibels and variances are Q8, probabilities Q12. */
#include "internal.h"

enum { GAIN_DEVIATION = 8 * DB, KNOWN_VAR = 3 * DB / 2, MOST_ERROR_SUM = 12 * DB, FIRST_STRAY = 40 };

int32_t cdlora_root(int32_t variance) { return cdlora_isqrt((uint32_t)variance); }

void cdlora_widen(cdlora_bayes_t *belief, int32_t variance) {
    belief->gain_var = cdlora_up_to(belief->gain_var + variance, GAIN_VAR);
}

static void grow_stale(cdlora_t *node, unsigned by) {
    if (node->staleness < REPLAN) node->staleness = (uint8_t)(node->staleness + by);
}

void cdlora_bayes_start(cdlora_t *node) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    belief->gain = -6 * DB;
    belief->gain_var = GAIN_VAR;
    belief->noise = 10 * DB;
    belief->readings = 6;
    belief->stray_q16 = FIRST_STRAY << 4;
    EACH_CHANNEL(node, channel) channel->offset_var = OFFSET_VAR;
    node->error_sum = 0;
    node->staleness = REPLAN;
}

int32_t cdlora_bayes_margin(const cdlora_t *node, unsigned choice) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    int32_t cut = cdlora_dbm(node, 0) - cdlora_dbm(node, LEVEL_OF(choice));
    return belief->gain + belief->channel[CHANNEL_OF(choice)].offset + 1920 + 640 * (int32_t)SF_OF(choice) - DB * cut;
}

void cdlora_bayes_doubt(cdlora_t *node) {
    if (node->learner_id == CDLORA_BAYES) cdlora_widen(&node->learner.bayes, 16 * DB);
    node->staleness = REPLAN;
}

/* Doubts every channel so much that each is worth another look. */
void cdlora_start_over(cdlora_t *node) {
    node->error_sum = 0;
    cdlora_bayes_doubt(node);
    EACH_CHANNEL(node, channel) {
        channel->offset >>= 2;
        channel->offset_var = 4 * OFFSET_VAR;
        channel->loss >>= 1;
    }
}

/* Starts over when errors keep falling on one side. */
void cdlora_watch_errors(cdlora_t *node, int32_t score) {
    int32_t error_sum = node->error_sum + score - (node->error_sum >> 4);
    node->error_sum = error_sum;
    if (error_sum <= -MOST_ERROR_SUM || error_sum >= MOST_ERROR_SUM) cdlora_start_over(node);
}

/* Gives one (mean, variance) pair its share of a reading, and returns that share in Q12. */
static int32_t share(int32_t *mean, int32_t *variance, int32_t total, int32_t error, int32_t shrink) {
    int32_t part = cdlora_divide(*variance << 12, total);
    *mean += (part * error + 2048) >> 12;
    *variance -= (*variance * part >> 8) * shrink >> 12;
    return part;
}

int32_t cdlora_update(cdlora_bayes_t *belief, cdlora_channel_t *channel, int32_t noise, int32_t error, int32_t shrink) {
    int32_t total = belief->gain_var + channel->offset_var + noise;
    int32_t rest = 4096 - share(&belief->gain, &belief->gain_var, total, error, shrink);
    rest -= share(&channel->offset, &channel->offset_var, total, error, shrink);
    belief->gain = cdlora_within(belief->gain, 64 * DB);
    channel->offset = cdlora_within(channel->offset, 32 * DB);
    return rest;
}

static void learn_noise(cdlora_bayes_t *belief, int32_t part, int32_t excess) {
    if (belief->readings < MOST_READINGS) belief->readings++;
    int32_t step = (belief->noise * part >> 12) * excess >> 8;
    belief->noise = cdlora_clamp(belief->noise + cdlora_divide(step, belief->readings), LEAST_NOISE, MOST_NOISE);
}

int32_t cdlora_weak(const cdlora_t *node, unsigned choice) {
    return cdlora_below_zero(cdlora_bayes_margin(node, choice), cdlora_root(node->learner.bayes.noise));
}

int32_t cdlora_untruncated(const cdlora_t *node, int32_t margin) {
    int32_t deviation = cdlora_root(node->learner.bayes.noise);
    return margin - (cdlora_mills(cdlora_untruncated_score(margin, deviation)) * deviation >> 1);
}

void cdlora_bayes_measured(cdlora_t *node, unsigned index, int32_t error, int32_t frames) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[index];
    error = cdlora_within(error, 48 * DB);
    int32_t noise = cdlora_divide(belief->noise, frames) + DB / 2;
    int32_t total = belief->gain_var + channel->offset_var + noise;
    int32_t score = cdlora_divide(error * 16, cdlora_root(total));
    if (error * error >> 8 > 12 * total) {
        cdlora_widen(belief, error * error >> 8);
        error += channel->offset;
        cdlora_start_over(node);
        error -= channel->offset;
        belief->gain += error;
        error = cdlora_within(error, GAIN_DEVIATION);
        belief->gain -= error;
    }
    int32_t rest = cdlora_update(belief, channel, noise, error, 256);
    learn_noise(belief, rest, cdlora_up_to(score * score >> 8, 9 * 256) - 256);
    cdlora_watch_errors(node, score);
}

/* Learns that a margin lay on one side of zero; returns the Q8 belief that it did. */
static int32_t censored(cdlora_t *node, unsigned choice, int32_t side, int32_t other) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    cdlora_channel_t *channel = &belief->channel[CHANNEL_OF(choice)];
    int32_t spread = cdlora_root(belief->gain_var + channel->offset_var + belief->noise);
    int32_t eighths = cdlora_divide(side * cdlora_bayes_margin(node, choice), 2 * spread);
    eighths = cdlora_within(side > 0 ? eighths + other : eighths, 32);
    int32_t weight = 256;
    if (side < 0) {
        int32_t weak = cdlora_tail(-eighths) + 1;
        weight = cdlora_divide(weak << 8, weak + (cdlora_up_to(other, 4096) * (4097 - weak) >> 12));
    }
    int32_t mills = cdlora_mills(eighths), score = side * (mills * weight >> 5);
    int32_t shrink = cdlora_shrinkage(eighths) * weight >> 8;
    int32_t rest = cdlora_update(belief, channel, belief->noise, score * spread >> 4, shrink);
    learn_noise(belief, rest, -eighths * mills * weight >> 8);
    cdlora_watch_errors(node, score);
    return weight;
}

/* Counts a frame among the losses, unless its channel is bad or its chance is too little known. */
static void count(cdlora_t *node, unsigned choice, int32_t lost) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    const cdlora_channel_t *own = &belief->channel[CHANNEL_OF(choice)];
    grow_stale(node, 3);
    if (belief->gain_var >= 8 * DB || own->offset_var >= KNOWN_VAR) return;
    EACH_CHANNEL(node, channel) {
        if (own->loss - channel->loss >= BAD_CHANNEL) return;
    }
    cdlora_losses_add(belief, COPIES_OF(choice), 1, lost, cdlora_weak(node, choice));
}

void cdlora_bayes_arrived(cdlora_t *node, unsigned choice, bool measured) {
    cdlora_channel_t *channel = &node->learner.bayes.channel[CHANNEL_OF(choice)];
    count(node, choice, 0);
    channel->loss -= (channel->loss + 63) >> 6;
    channel->run = 0;
    if (!measured) censored(node, choice, 1, 4 * ((int32_t)COPIES_OF(choice) - 1));
}

void cdlora_bayes_missed(cdlora_t *node, unsigned choice, bool certain) {
    cdlora_channel_t *channel = &node->learner.bayes.channel[CHANNEL_OF(choice)];
    int32_t loss = channel->loss;
    count(node, choice, 16);
    int32_t unexplained = 256 - censored(node, choice, -1, loss + (certain ? 64 : 1024));
    int32_t run = cdlora_up_to(channel->run + !certain, 3);
    int32_t shift = cdlora_up_to(run + 2 * (channel->offset_var >= KNOWN_VAR) + (COPIES_OF(choice) > 1), 4);
    channel->loss += ((4096 - loss) * unexplained >> 8) << shift >> 6;
    channel->run = run + 1;
}

void cdlora_too_weak(cdlora_t *node, unsigned choice) {
    censored(node, choice, -1, node->learner.bayes.channel[CHANNEL_OF(choice)].loss + 64);
}

void cdlora_bayes_forget(cdlora_t *node) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    if (node->learner_id != CDLORA_BAYES) return;
    cdlora_widen(belief, DB / 8);
    cdlora_losses_forget(belief);
    if (!node->summarised) grow_stale(node, 24);
    EACH_CHANNEL(node, channel) {
        channel->offset -= cdlora_divide(channel->offset, 128);
        channel->offset_var += (OFFSET_VAR - channel->offset_var) >> 6;
        channel->loss -= (channel->loss + 63) >> 6;
        if (node->summarised) channel->loss -= channel->loss >> (2 + channel->run);
    }
}

int32_t cdlora_mean_offset(const cdlora_t *node, unsigned mask) {
    if (!(node->config->controls & CDLORA_CHANNELS)) mask = 1;
    int32_t sum = 0;
    for (unsigned c = 0; c < CDLORA_MAX_CHANNELS; c++) {
        if (mask >> c & 1) sum += node->learner.bayes.channel[c].offset;
    }
    return cdlora_divide(sum, (int32_t)cdlora_count(mask));
}

bool cdlora_bayes_link(const cdlora_t *node, uint8_t link[2]) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    bool known = node->learner_id == CDLORA_BAYES && belief->gain_var <= 24 * DB;
    link[0] = known ? (uint8_t)cdlora_within((belief->gain + cdlora_mean_offset(node, node->limits.channels) + 64) >> 7, 127) : NO_SNR;
    link[1] = known ? (uint8_t)(cdlora_root(belief->noise) >> 2) : 0;
    return known;
}

void cdlora_bayes_adopt(cdlora_t *node, const uint8_t link[2]) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    if (node->learner_id != CDLORA_BAYES) return;
    belief->gain = (int32_t)(int8_t)link[0] * 128 - cdlora_mean_offset(node, node->limits.channels);
    belief->gain_var = 3 * DB;
    belief->noise = cdlora_clamp((int32_t)link[1] * link[1] * 16, LEAST_NOISE, MOST_NOISE);
    belief->readings = 8;
    node->staleness = REPLAN;
}
