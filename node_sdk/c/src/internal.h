/* What the SDK's files share. Each mirrors the Python module of the same name, bit for bit, and
 * the reasons behind the numbers are given there. */
#ifndef CDLORA_INTERNAL_H
#define CDLORA_INTERNAL_H

#include "cdlora.h"

typedef char cdlora_needs_arithmetic_shift[(-3 >> 1) == -2 ? 1 : -1];
typedef char cdlora_needs_1_to_16_channels[CDLORA_MAX_CHANNELS >= 1 && CDLORA_MAX_CHANNELS <= 16 ? 1 : -1];

#define SFS 6
#define MAX_LEVELS 12
#define SLOTS 8
#define DB 256
#define FREE 15 /* A nibble that leaves the choice open. */
#define NO_SNR 0x80

/* A choice is a channel, an SF index and a power level, a nibble each. FREE is the stack's. */
#define CHOICE(channel, sf, level) ((unsigned)(channel) | (unsigned)(sf) << 4 | (unsigned)(level) << 8)
#define CHANNEL_OF(choice) ((choice) & 15u)
#define SF_OF(choice) ((choice) >> 4 & 15u)
#define LEVEL_OF(choice) ((choice) >> 8 & 15u)
#define KNOWN 0x1000u /* In the history: the SDK steered this uplink, */
#define OPEN 0x2000u  /* and has not yet learnt from it. */
#define MOST_COPIES 3
#define COPIES(copies) ((unsigned)(copies) << 14) /* In a plan and in the history. */
#define COPIES_OF(choice) ((choice) >> 14 & 3u)

#define GAIN_VAR (64 * DB)
#define OFFSET_VAR (6 * DB)
#define LEAST_NOISE (2 * DB)
#define MOST_NOISE (100 * DB)
#define MOST_READINGS 96
#define BAD_CHANNEL 512
#define STRAY(belief) ((belief)->stray_q16 >> 4)
#define EACH_CHANNEL(node, c) \
    for (cdlora_channel_t *c = (node)->learner.bayes.channel, *end = c + (node)->config->channels; c < end; c++)

enum { FULL_POWER_MISSES = 3, SEARCHING = 6, DEAD = 12, BACK_OFF_UPLINKS = 96, SILENCE = 72, SUMMARY_SILENCE = 104 };
enum { SUMMARY_WINDOW = 96, DEPTH = 104 };
enum { NOTHING = 0, COMMAND = 0x11, FEEDBACK = 0x12, BOUNDED_COMMAND = 0x13, SUMMARY = 0x14 };
enum { HELLO = 0x18, ANSWER = 0x19, REPORT = 0x1A };
enum { REFUSED_MODE = 16, STALE = 32 };
enum { AT_SEQ = 1, AT_FLAGS, AT_CHANNELS, AT_SFS = 5, AT_RATE, AT_LOSS, AT_SNR, AT_SPREAD, AT_SURVEY };
enum { AT_MARGIN = AT_SNR, AT_BUDGET }; /* In a command with bounds. */

/* fixed.c */
int32_t cdlora_clamp(int32_t value, int32_t low, int32_t high);
/* Clamps from 0, and from -most. One argument less at each call saves flash. */
int32_t cdlora_up_to(int32_t value, int32_t high);
int32_t cdlora_within(int32_t value, int32_t most);
int32_t cdlora_divide(int32_t numerator, int32_t denominator);
uint32_t cdlora_remainder(uint32_t numerator, uint32_t denominator);
int32_t cdlora_exp2(int32_t value);
uint64_t cdlora_multiply64(uint32_t one, uint32_t other);
uint64_t cdlora_divide64(uint64_t numerator, uint32_t denominator);
int32_t cdlora_isqrt(uint64_t value);
int32_t cdlora_log2(uint32_t value, unsigned bits);
uint32_t cdlora_crc32(const uint8_t *data, size_t size);
unsigned cdlora_count(unsigned mask);
uint32_t cdlora_get(const uint8_t *data, unsigned size);
void cdlora_put(uint8_t *data, uint32_t value, unsigned size);
void cdlora_fill(void *to, int byte, size_t size);
void cdlora_copy(void *to, const void *from, size_t size);
bool cdlora_differ(const void *one, const void *other, size_t size);

/* regions.c and config.c */
unsigned cdlora_sfs_for(const cdlora_t *node, size_t size);
unsigned cdlora_sf_index(const cdlora_t *node, int dr);
uint32_t cdlora_airtime_ms(unsigned sf, unsigned size);
bool cdlora_configure(cdlora_t *node, const cdlora_config_t *config);
int cdlora_dbm(const cdlora_t *node, unsigned level);
uint32_t cdlora_supply(const cdlora_t *node, unsigned level);
uint32_t cdlora_charge(const cdlora_t *node, unsigned choice, unsigned size);
int32_t cdlora_energy(const cdlora_t *node, unsigned choice);
unsigned cdlora_level(const cdlora_t *node, unsigned power_index);

/* normal.c */
int32_t cdlora_tail(int32_t eighths);
int32_t cdlora_below_zero(int32_t mean, int32_t deviation);
int32_t cdlora_mills(int32_t eighths);
int32_t cdlora_shrinkage(int32_t eighths);
int32_t cdlora_untruncated_score(int32_t mean, int32_t deviation);

/* losses.c */
int32_t cdlora_either(int32_t one, int32_t other);
int32_t cdlora_frame_loss(int32_t weak, unsigned copies, int32_t stray, int32_t shared);
void cdlora_losses_add(cdlora_bayes_t *belief, unsigned copies, int32_t frames, int32_t lost, int32_t weak);
void cdlora_losses_forget(cdlora_bayes_t *belief);
void cdlora_losses_fit(cdlora_bayes_t *belief);

/* belief.c. The first group needs `bayes` in use; the second does nothing without it. */
void cdlora_bayes_start(cdlora_t *node);
int32_t cdlora_root(int32_t variance);
int32_t cdlora_weak(const cdlora_t *node, unsigned choice);
int32_t cdlora_update(cdlora_bayes_t *belief, cdlora_channel_t *channel, int32_t noise, int32_t error, int32_t shrink);
void cdlora_widen(cdlora_bayes_t *belief, int32_t variance);
int32_t cdlora_mean_offset(const cdlora_t *node, unsigned mask);
void cdlora_start_over(cdlora_t *node);
void cdlora_watch_errors(cdlora_t *node, int32_t score); /* Not static: inlined, it takes more flash. */
void cdlora_too_weak(cdlora_t *node, unsigned choice);
void cdlora_bayes_arrived(cdlora_t *node, unsigned choice, bool measured);
void cdlora_bayes_missed(cdlora_t *node, unsigned choice, bool certain);
int32_t cdlora_bayes_margin(const cdlora_t *node, unsigned choice);
int32_t cdlora_untruncated(const cdlora_t *node, int32_t margin);
void cdlora_bayes_measured(cdlora_t *node, unsigned channel, int32_t error, int32_t frames);

void cdlora_bayes_doubt(cdlora_t *node);
void cdlora_bayes_forget(cdlora_t *node);
bool cdlora_bayes_link(const cdlora_t *node, uint8_t link[2]);
void cdlora_bayes_adopt(cdlora_t *node, const uint8_t link[2]);

/* bayes.c */
unsigned cdlora_bayes_choose(cdlora_t *node, unsigned fcnt, const cdlora_limits_t *limits);
unsigned cdlora_cheapest(const cdlora_t *node, unsigned channel, unsigned levels, unsigned most_copies);
unsigned cdlora_repeat_channels(const cdlora_bayes_t *belief, unsigned first);
int32_t cdlora_stray(const cdlora_bayes_t *belief, unsigned channel);
#define REPLAN 64

/* paper.c */
unsigned cdlora_paper_choose(const cdlora_t *node, const cdlora_limits_t *limits);
void cdlora_paper_reward(cdlora_t *node, unsigned choice, bool reward);

/* steering.c */
void cdlora_use(cdlora_t *node, unsigned learner_id);
unsigned cdlora_choose(cdlora_t *node, unsigned slowest, unsigned misses, bool watched, bool sturdy,
                       uint16_t *repeat_mask);
void cdlora_teach(cdlora_t *node, unsigned choice, bool arrived, bool sure);

/* orders.c */
extern const uint8_t cdlora_blank_command[CDLORA_FRAME_SIZE]; /* Leaves every choice open. */
bool cdlora_is_command(const uint8_t *frame);
unsigned cdlora_refusal(const cdlora_t *node, unsigned available, const uint8_t *command);
void cdlora_refresh(cdlora_t *node);
void cdlora_obey(cdlora_t *node, const uint8_t *command);

/* history.c */
void cdlora_history_add(cdlora_t *node, uint32_t fcnt, unsigned entry);
bool cdlora_history_teach(cdlora_t *node, const uint8_t *feedback);

/* summaries.c */
bool cdlora_summary_teach(cdlora_t *node, const uint8_t *frame);

/* watchdog.c */
bool cdlora_wants_check(const cdlora_t *node);
void cdlora_watch(cdlora_t *node, unsigned outcome);
void cdlora_heard(cdlora_t *node);
void cdlora_served(cdlora_t *node);
void cdlora_look_again(cdlora_t *node);
void cdlora_expect_summaries(cdlora_t *node, bool expected);

/* outbox.c */
void cdlora_greet(cdlora_t *node);
void cdlora_answer(cdlora_t *node, unsigned seq, unsigned refused);
unsigned cdlora_due(const cdlora_t *node);
void cdlora_outbox_sent(cdlora_t *node, unsigned kind);
void cdlora_spent(cdlora_t *node, unsigned choice, unsigned copies);

#endif
