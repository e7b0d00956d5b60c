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

enum { WORRIED = 3, SEARCHING = 6, DEAD = 12, DEAF = 96 };
enum { NOTHING = 0, COMMAND = 0x11, FEEDBACK = 0x12, HELLO = 0x18, ANSWER = 0x19, REPORT = 0x1A };
enum { REFUSED_MODE = 16, STALE = 32 };
enum { AT_SEQ = 1, AT_FLAGS, AT_CHANNELS, AT_SFS = 5, AT_RATE, AT_LOSS, AT_SNR, AT_SPREAD, AT_SURVEY };

/* fixed.c */
int32_t cdlora_clamp(int32_t value, int32_t low, int32_t high);
int32_t cdlora_divide(int32_t numerator, int32_t denominator);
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
unsigned cdlora_level(const cdlora_t *node, unsigned power_index);

/* bayes.c. All but the first four do nothing while the paper's bandit is in use. */
void cdlora_bayes_start(cdlora_t *node);
unsigned cdlora_bayes_choose(cdlora_t *node, unsigned slot, const cdlora_limits_t *limits, bool watched);
void cdlora_bayes_arrived(cdlora_t *node, unsigned choice, bool measured);
void cdlora_bayes_missed(cdlora_t *node, unsigned choice, bool certain);
int32_t cdlora_bayes_margin(const cdlora_t *node, unsigned choice);
void cdlora_bayes_measured(cdlora_t *node, unsigned channel, int32_t error, int32_t frames);
void cdlora_bayes_doubt(cdlora_t *node);
void cdlora_bayes_forget(cdlora_t *node);
bool cdlora_bayes_link(const cdlora_t *node, uint8_t link[2]);
void cdlora_bayes_adopt(cdlora_t *node, const uint8_t link[2]);
#define REPLAN 64

/* paper.c */
unsigned cdlora_paper_choose(const cdlora_t *node, const cdlora_limits_t *limits);
void cdlora_paper_reward(cdlora_t *node, unsigned choice, bool reward);

/* steering.c */
void cdlora_use(cdlora_t *node, unsigned learner_id);
unsigned cdlora_choose(cdlora_t *node, unsigned slowest, bool watched);
void cdlora_teach(cdlora_t *node, unsigned choice, bool arrived, bool sure);

/* orders.c */
bool cdlora_is_command(const uint8_t *frame);
unsigned cdlora_refusal(const cdlora_t *node, unsigned available, const uint8_t *command);
void cdlora_refresh(cdlora_t *node);
void cdlora_obey(cdlora_t *node, const uint8_t *command);

/* history.c */
void cdlora_history_add(cdlora_t *node, uint32_t fcnt, unsigned entry);
bool cdlora_history_teach(cdlora_t *node, const uint8_t *feedback);

/* watchdog.c */
bool cdlora_wants_check(const cdlora_t *node);
void cdlora_watch(cdlora_t *node, unsigned outcome);
void cdlora_heard(cdlora_t *node);
void cdlora_served(cdlora_t *node);

/* outbox.c */
void cdlora_greet(cdlora_t *node);
void cdlora_answer(cdlora_t *node, unsigned seq, unsigned refused);
unsigned cdlora_due(const cdlora_t *node);
void cdlora_outbox_sent(cdlora_t *node, unsigned kind);
void cdlora_spent(cdlora_t *node, unsigned choice);

#endif
