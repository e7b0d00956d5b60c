/* The layout of a node. It is here only so that callers can allocate one; use no field of it.
 * The names are those of the Python SDK, which explains them. Bytes come first because a
 * Cortex-M0+ reaches small offsets in one instruction. */
#ifndef CDLORA_PRIVATE_H
#define CDLORA_PRIVATE_H

typedef struct {
    uint16_t channels, levels, sfs, loss_steps;
} cdlora_limits_t;

typedef struct {
    int32_t offset, offset_var, loss, run;
} cdlora_channel_t;

typedef struct {
    int32_t gain, gain_var, noise, readings, crowding;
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
    bool fallback, served, hand_over, save_due, answer_due, watched, started, pending;
    uint8_t command[CDLORA_FRAME_SIZE];
    uint8_t order_dr, order_power, order_nb_trans, first_index, staleness;
    uint16_t available, round, fcnt, hello_in, hello_gap, choice, unserved;
    int16_t credit, drift;
    cdlora_limits_t limits, plan_limits;
    const cdlora_config_t *config;
    uint32_t uplinks, sent_ms, off_ms, start_ms, airtime, radiated, supply;
    uint8_t head, plan_size, heard_seq, refused, reported, report_at, size, kind, nb_trans;
    int8_t last_sf;
    bool link_check;
    uint16_t plan[8];
    uint16_t history[40];
    union {
        cdlora_bayes_t bayes;
        cdlora_paper_t paper;
        uint32_t words[37 + 2 * CDLORA_MAX_CHANNELS];
    } learner;
} cdlora_t;

#endif
