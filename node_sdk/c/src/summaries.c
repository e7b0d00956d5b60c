/* What a Summary teaches: the service's counts and margins by channel, against what was sent. */
#include "internal.h"

enum { LISTED = 4, TOP_DB = 30, CHANGE_VAR = 4 * DB, MOST_MISSES = 8, REVERSION_VAR = 4 * DB, USUAL_SUMMARIES = 12 };
enum { FALL = 7 * DB, MEMORY = 48, SHORT_MEMORY = 4, LOSSY = 2560, DEAD_CHANNEL = 3500, UNEVEN = 2816 };
#define CLEAR (INT32_C(48) << 12)

static const uint8_t margins_db[] = { 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 18, 21, 25, TOP_DB };

typedef struct {
    uint8_t arrived[8], margin_db[8]; /* By channel; 0 for one that is not listed. */
    unsigned lag, end, count, lost, spread, mask, unlisted, changed;
} summary_t;

/* Runs a statement for the `entry` of each covered uplink that the SDK steered. */
#define EACH_SENT(node, summary, entry) \
    for (unsigned age = (summary)->lag, entry; age < (summary)->end; age++) \
        if ((entry = (node)->history[age]) != 0)

static bool decode(const uint8_t *frame, summary_t *summary) {
    uint32_t head = cdlora_get(frame + 1, 4);
    unsigned listed = 0, counted = head >> 18 & 127;
    cdlora_fill(summary, 0, sizeof *summary);
    summary->count = head >> 11 & 127;
    summary->lost = counted;
    summary->spread = head >> 25 & 63;
    summary->changed = head >> 31;
    summary->mask = frame[5];
    for (unsigned channel = 0; channel < 8; channel++) {
        if (!(summary->mask >> channel & 1)) continue;
        if (listed == LISTED) return false;
        uint32_t entry = cdlora_get(frame + 6 + listed, 2) >> 2 * listed;
        summary->arrived[channel] = entry & 63;
        summary->margin_db[channel] = margins_db[entry >> 6 & 15];
        counted += entry & 63;
        listed++;
    }
    summary->unlisted = summary->count - counted;
    return summary->count && summary->count <= SUMMARY_WINDOW && counted <= summary->count;
}

static int32_t within_48_db(int32_t error) { return cdlora_within(error, 48 * DB); }

static void learn_shift(cdlora_t *node, int32_t shift, int32_t variance) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    int32_t square = shift * shift >> 8;
    if (square - variance > 6 * belief->gain_var) cdlora_widen(belief, square);
    if (shift < -FALL - belief->drift_var) cdlora_start_over(node);
    if (!belief->summaries) return;
    int32_t moved = cdlora_within(shift + belief->reverted, 8 * DB);
    int32_t excess = cdlora_up_to((moved * moved >> 8) - variance - DB / 2, 4 * belief->drift_var + 2 * DB);
    belief->drift_var += (excess - belief->drift_var) >> 2;
}

static void learn_margins(cdlora_t *node, const summary_t *summary) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    struct {
        int32_t channel, margin, noise;
    } readings[LISTED];
    int32_t count = 0, weight = 0, shift = 0, unsure = 0, kept = 0, planned = 0;
    for (unsigned turn = 0; turn < 63 * 8; turn++) { /* The busiest channel first. */
        unsigned channel = turn & 7;
        int32_t arrived = 63 - (int32_t)(turn >> 3), frames = 0, total = 0, squares = 0;
        if (summary->arrived[channel] != arrived) continue;
        EACH_SENT(node, summary, entry) {
            if (CHANNEL_OF(entry) != channel) continue;
            int32_t halves = (cdlora_bayes_margin(node, entry) - cdlora_bayes_margin(node, channel)) >> 7;
            frames++;
            total += halves;
            squares += halves * halves;
        }
        if (!frames) continue;
        int32_t added = cdlora_divide(total * 128, frames), margin = summary->margin_db[channel] * DB;
        int32_t expected = cdlora_bayes_margin(node, channel) + added;
        if (margin >= TOP_DB * DB && expected > margin) continue;
        int32_t share = 256 - cdlora_shrinkage(cdlora_untruncated_score(margin, cdlora_root(belief->noise)));
        if (share < 100) share = 100;
        margin = cdlora_untruncated(node, margin);
        readings[count].channel = (int32_t)channel;
        readings[count].margin = margin - added;
        readings[count++].noise = cdlora_divide(belief->noise << 8, arrived * share);
        weight += arrived;
        shift += arrived * within_48_db(margin - expected);
        unsure += arrived * belief->channel[channel].offset_var;
        kept += (arrived - 1) * share;
        planned += (arrived - 1) * cdlora_divide((frames * squares - total * total) << 6, frames * frames);
    }
    if (!count) return;
    learn_shift(node, cdlora_divide(shift, weight), cdlora_divide(2 * belief->noise + unsure, weight));
    for (int32_t n = 0; n < count; n++) {
        cdlora_channel_t *channel = &belief->channel[readings[n].channel];
        int32_t error = within_48_db(readings[n].margin - cdlora_bayes_margin(node, (unsigned)readings[n].channel));
        if (error * error >> 8 > 9 * (belief->gain_var + channel->offset_var + readings[n].noise)) {
            channel->offset_var = 2 * OFFSET_VAR;
        }
        cdlora_update(belief, channel, readings[n].noise + DB / 8, error, 256);
    }
    int32_t freedom = weight - count;
    if (freedom < 2) return;
    int32_t seen = (int32_t)(UINT32_C(16) * summary->spread * summary->spread) - cdlora_divide(planned, freedom);
    int32_t sample = cdlora_clamp(cdlora_divide(seen * 256, cdlora_divide(kept, freedom)), LEAST_NOISE, MOST_NOISE);
    belief->readings = cdlora_up_to(belief->readings + (freedom >> 1), MOST_READINGS);
    belief->noise += cdlora_divide((sample - belief->noise) * (freedom >> 1), belief->readings);
}

/* The Q4 arrivals that a channel would have if it lost only weak frames. `tried` becomes the choice
 * with the highest level, then SF, that started there, or 0. */
static int32_t expected_arrivals(cdlora_t *node, const summary_t *summary, unsigned channel, unsigned *tried) {
    const cdlora_bayes_t *belief = &node->learner.bayes;
    int32_t clear = 0;
    *tried = 0;
    EACH_SENT(node, summary, entry) {
        unsigned first = CHANNEL_OF(entry), others = cdlora_repeat_channels(belief, first);
        int32_t weak = cdlora_weak(node, entry), miss = cdlora_either(weak, cdlora_stray(belief, first));
        if (first == channel) {
            clear += 4096 - weak;
            if ((entry & 0x1FFF) > *tried) *tried = entry & 0x1FFF;
        }
        if (COPIES_OF(entry) > 1 && others >> channel & 1) {
            int32_t repeats = COPIES_OF(entry) == 2 ? miss : miss + (miss * miss >> 12);
            clear += cdlora_divide(repeats * (4096 - weak) >> 12, (int32_t)cdlora_count(others));
        }
    }
    return clear >> 8;
}

static void learn_loss(cdlora_channel_t *channel, int32_t loss, int32_t frames) {
    int32_t error = loss - channel->loss;
    bool clear = (error < 0 || loss > DEAD_CHANNEL) && (error * error >> 12) * frames > CLEAR;
    int32_t step = cdlora_divide(error * frames, frames + 16 * (clear ? SHORT_MEMORY : MEMORY));
    channel->loss = cdlora_up_to(channel->loss + step, 4096);
    if (loss >= LOSSY) {
        channel->run = cdlora_up_to(channel->run + 1 + clear, 4);
    } else if (loss < 1024) {
        channel->run = 0;
    }
}

/* Returns whether the channels were alike. */
static bool learn_channels(cdlora_t *node, const summary_t *summary) {
    struct {
        int32_t frames, loss;
        unsigned tried;
    } samples[CDLORA_MAX_CHANNELS], *sample = samples;
    int32_t least = 4096, most = 0;
    unsigned channels = node->config->channels;
    for (unsigned c = 0; c < channels; c++, sample++) {
        int32_t expected = expected_arrivals(node, summary, c, &sample->tried);
        bool listed = summary->mask >> c & 1;
        sample->frames = 0;
        if (expected < (sample->tried ? 16 : 96) || (!listed && summary->unlisted)) continue;
        int32_t arrived = listed ? summary->arrived[c] : 0;
        int32_t loss = cdlora_clamp(4096 - cdlora_divide(arrived << 16, expected), -1024, 4096);
        sample->frames = expected;
        sample->loss = loss;
        if (loss < least) least = loss;
        if (loss > most) most = loss;
    }
    int32_t common = summary->changed && least > 0 ? least : 0;
    sample = samples;
    for (unsigned c = 0; c < channels; c++, sample++) {
        if (!sample->frames) continue;
        for (int32_t n = cdlora_up_to(sample->frames * common >> 16, MOST_MISSES); n && sample->tried; n--) {
            cdlora_too_weak(node, sample->tried);
        }
        learn_loss(&node->learner.bayes.channel[c], sample->loss - common, sample->frames);
    }
    return most - least < UNEVEN;
}

static void learn_losses(cdlora_t *node, const summary_t *summary) {
    cdlora_bayes_t *belief = &node->learner.bayes;
    struct {
        int32_t frames, weak, expected;
    } sums[MOST_COPIES];
    int32_t lost = (int32_t)summary->lost - (int32_t)summary->count, all = 0;
    cdlora_fill(sums, 0, sizeof sums);
    EACH_SENT(node, summary, entry) {
        unsigned copies = COPIES_OF(entry);
        int32_t weak = cdlora_weak(node, entry);
        int32_t expected = cdlora_frame_loss(weak, copies, STRAY(belief), belief->shared) + 1;
        sums[copies - 1].frames++;
        sums[copies - 1].weak += weak;
        sums[copies - 1].expected += expected;
        all += expected;
        lost++;
    }
    for (unsigned n = 0; n < MOST_COPIES; n++) {
        int32_t share = cdlora_up_to(cdlora_divide(lost * (sums[n].expected << 4), all), sums[n].frames << 4);
        cdlora_losses_add(belief, n + 1, sums[n].frames, share, sums[n].weak);
    }
}

static void expect_reversion(cdlora_bayes_t *belief) {
    if (belief->summaries < USUAL_SUMMARIES) belief->summaries++;
    belief->usual_gain += cdlora_divide(belief->gain - belief->usual_gain, belief->summaries);
    int32_t away = belief->usual_gain - belief->gain;
    belief->reverted = cdlora_divide(away * belief->drift_var, 2 * (belief->drift_var + REVERSION_VAR));
    belief->gain += belief->reverted;
    cdlora_widen(belief, belief->drift_var);
}

/* Returns whether it was news: all the uplinks that it covers are remembered and new. */
bool cdlora_summary_teach(cdlora_t *node, const uint8_t *frame) {
    summary_t summary;
    unsigned lag = (node->fcnt - (unsigned)cdlora_get(frame + 1, 2)) & 0x7FF;
    int sent = 0, balance = 0;
    if (!decode(frame, &summary)) return false;
    node->unserved = 0;
    if (node->learner_id != CDLORA_BAYES || (summary.end = lag + summary.count) > node->unsummarised) return false;
    node->unsummarised = (uint8_t)(summary.lag = lag);
    EACH_SENT(node, &summary, entry) {
        sent++;
        balance += entry & OPEN ? 1 : -1;
        node->history[age] = (uint16_t)(entry & ~OPEN);
    }
    if (!sent) return false;
    if (summary.changed) cdlora_widen(&node->learner.bayes, CHANGE_VAR);
    learn_margins(node, &summary);
    if (balance >= 0 && learn_channels(node, &summary) && !summary.changed) learn_losses(node, &summary);
    expect_reversion(&node->learner.bayes);
    return true;
}
