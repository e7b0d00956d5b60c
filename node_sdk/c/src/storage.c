/* The saved state's format, shared with the Python SDK. docs/device/sdk.md describes it. */
#include "internal.h"

enum { FORMAT = 1, AT_LEARNER = 5, AT_FALLBACK, AT_COMMAND, AT_WORDS = AT_COMMAND + CDLORA_FRAME_SIZE };

static void identity(const cdlora_t *node, uint8_t *bytes) {
    bytes[0] = FORMAT;
    bytes[1] = node->config->region->code;
    bytes[2] = node->config->channels;
    bytes[3] = (uint8_t)cdlora_dbm(node, 0);
    bytes[4] = node->level_count;
}

static unsigned word_count(const cdlora_t *node, unsigned learner_id) {
    unsigned channels = node->config->channels;
    return learner_id == CDLORA_BAYES ? 5 + 4 * channels : 37 + 2 * channels;
}

static uint32_t *words_of(cdlora_t *node) {
    size_t offset = node->learner_id == CDLORA_BAYES ? offsetof(cdlora_bayes_t, gain) : 0;
    return (uint32_t *)(void *)((char *)&node->learner + offset);
}

/* Whether each word is one that the learner could have come to hold. */
static bool sound(const uint8_t *words, unsigned count, unsigned learner_id) {
    /* In fours: the link's five words, then each channel's four. */
    static const int16_t bounds[][2] = { { -6144, 6144 }, { 0, 4096 }, { 128, 6400 }, { 0, 24 }, { 0, 16500 },
                                         { -2048, 2048 }, { 0, 4096 }, { 0, 1024 },   { 0, 1 } };
    int32_t plays = (int32_t)cdlora_get(words, 4), last = INT32_C(1) << 30;
    for (unsigned i = 0; i < count; i++) {
        int32_t word = (int32_t)cdlora_get(words + 4 * i, 4), low = 0, high = i & 1 ? plays : last;
        if (learner_id == CDLORA_BAYES) {
            const int16_t *range = bounds[i < 5 ? i : 5 + (i - 5) % 4];
            low = 4 * (int32_t)range[0];
            high = 4 * (int32_t)range[1];
        }
        if (word < low || word > high) return false;
        last = word;
    }
    return learner_id - 1u < 2;
}

bool cdlora_save_due(const cdlora_t *node) { return node->save_due; }

size_t cdlora_save(cdlora_t *node, uint8_t state[CDLORA_STATE_SIZE]) {
    size_t end = AT_WORDS;
    node->save_due = false;
    identity(node, state);
    state[AT_LEARNER] = node->learner_id;
    state[AT_FALLBACK] = node->fallback;
    cdlora_copy(state + AT_COMMAND, node->command, CDLORA_FRAME_SIZE);
    const uint32_t *word = words_of(node);
    for (unsigned left = word_count(node, node->learner_id); left; left--, end += 4) {
        cdlora_put(state + end, *word++, 4);
    }
    cdlora_put(state + end, cdlora_crc32(state, end), 4);
    return end + 4;
}

cdlora_result_t cdlora_restore(cdlora_t *node, const uint8_t *state, size_t size) {
    uint8_t ours[AT_LEARNER];
    identity(node, ours);
    if (size < AT_WORDS || cdlora_differ(state, ours, sizeof ours)) return CDLORA_BAD_STATE;
    const uint8_t *command = state + AT_COMMAND;
    unsigned count = word_count(node, state[AT_LEARNER]), end = AT_WORDS + 4 * count;
    if (size < end + 4 || cdlora_get(state + end, 4) != cdlora_crc32(state, end) || !cdlora_is_command(command) ||
        !sound(state + AT_WORDS, count, state[AT_LEARNER]) ||
        cdlora_refusal(node, (unsigned)cdlora_get(command + AT_CHANNELS, 2), command)) {
        return CDLORA_BAD_STATE;
    }
    node->fallback = state[AT_FALLBACK];
    if (command[AT_SEQ]) cdlora_copy(node->command, command, CDLORA_FRAME_SIZE);
    cdlora_refresh(node);
    if (command[AT_SEQ] || state[AT_LEARNER] == node->learner_id) {
        cdlora_use(node, state[AT_LEARNER]);
        uint32_t *words = words_of(node);
        while (count--) words[count] = cdlora_get(state + AT_WORDS + 4 * count, 4);
        if (node->learner_id == CDLORA_BAYES) {
            cdlora_bayes_t *belief = &node->learner.bayes;
            belief->stray_q16 &= ~INT32_C(15);
            belief->gain_var = GAIN_VAR;
            cdlora_losses_add(belief, 1, 64, STRAY(belief) >> 2, 0);
        }
    }
    node->staleness = REPLAN;
    return CDLORA_OK;
}
