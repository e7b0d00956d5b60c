/* The layout of a node. It is here only so that callers can allocate one; use no field of it.
 * The names are those of the Python SDK, which explains them. Sizes and order suit a
 * Cortex-M0+, which reaches the first 32 bytes, halfwords or words in one instruction. */
#ifndef CDLORA_PRIVATE_H
#define CDLORA_PRIVATE_H

typedef struct {
    uint16_t channels, levels, sfs, loss_steps;
    uint16_t most_copies, least_margin, budget, size, watched;
} cdlora_limits_t;

typedef struct {
    int32_t offset, offset_var, loss, run;
} cdlora_channel_t;

typedef struct {
    int32_t frames, lost, weak;
} cdlora_counts_t;

/* Saved state holds the words from `gain` to the last channel in use. */
typedef struct {
    uint16_t repeat_mask, probe;
    cdlora_counts_t counts[3];
    int32_t shared, drift_var, usual_gain, reverted, summaries, least_loss, fade_price;
    int32_t gain, gain_var, noise, readings, stray_q16;
    cdlora_channel_t channel[CDLORA_MAX_CHANNELS];
} cdlora_bayes_t;

typedef struct {
    uint32_t t;
    struct {
        uint32_t count, arrivals;
    } arm[18 + CDLORA_MAX_CHANNELS]; /* 6 SFs, 12 power levels, then the channels. */
} cdlora_paper_t;

typedef struct {
    uint8_t mode, learner_id, misses, quiet, unheard, survey_left, level_count, min_channels;
    bool fallback, served, hand_over, link_check, summarised, save_due;
    uint8_t order_dr, order_nb_trans, staleness, size, kind, nb_trans, first_index;
    bool answer_due, started, pending, confirmed;
    uint8_t heard_seq, refused, report_at, order_power, unsummarised, plan_size, last_sf;
    uint16_t available, round, fcnt, hello_in, hello_gap, choice, unserved;
    cdlora_limits_t limits;
    const cdlora_config_t *config;
    uint32_t uplinks, sent_ms, off_ms, start_ms, airtime, radiated, supply;
    uint32_t reported, usual_size;
    int32_t error_sum, credit;
    uint8_t command[CDLORA_FRAME_SIZE];
    cdlora_limits_t plan_limits;
    uint16_t plan[8];
    union {
        cdlora_bayes_t bayes;
        cdlora_paper_t paper;
    } learner;
    uint16_t history[104]; /* Newest first. */
} cdlora_t;

#endif
