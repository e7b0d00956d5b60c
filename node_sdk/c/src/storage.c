/* The saved state's format, shared with the Python SDK. docs/sdk.md describes it. */
#include <string.h>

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

bool cdlora_save_due(const cdlora_t *node) { return node->save_due; }

size_t cdlora_save(cdlora_t *node, uint8_t state[CDLORA_STATE_SIZE]) {
    size_t end = AT_WORDS;
    node->save_due = false;
    identity(node, state);
    state[AT_LEARNER] = node->learner_id;
    state[AT_FALLBACK] = node->fallback;
    memcpy(state + AT_COMMAND, node->command, CDLORA_FRAME_SIZE);
    for (unsigned i = 0; i < word_count(node, node->learner_id); i++, end += 4) {
        cdlora_put(state + end, node->learner.words[i], 4);
    }
    cdlora_put(state + end, cdlora_crc32(state, end), 4);
    return end + 4;
}

cdlora_result_t cdlora_restore(cdlora_t *node, const uint8_t *state, size_t size) {
    uint8_t ours[AT_LEARNER];
    identity(node, ours);
    if (size < AT_WORDS || memcmp(state, ours, sizeof ours)) return CDLORA_BAD_STATE;
    const uint8_t *command = state + AT_COMMAND;
    unsigned count = word_count(node, state[AT_LEARNER]), end = AT_WORDS + 4 * count;
    if (size < end + 4 || cdlora_get(state + end, 4) != cdlora_crc32(state, end) || !cdlora_is_command(command) ||
        cdlora_refusal(node, (2u << (node->config->channels - 1)) - 1, command)) {
        return CDLORA_BAD_STATE;
    }
    node->fallback = state[AT_FALLBACK];
    if (command[AT_SEQ]) memcpy(node->command, command, CDLORA_FRAME_SIZE);
    cdlora_refresh(node);
    if (command[AT_SEQ] || state[AT_LEARNER] == node->learner_id) {
        cdlora_use(node, state[AT_LEARNER]);
        while (count--) node->learner.words[count] = cdlora_get(state + AT_WORDS + 4 * count, 4);
    }
    cdlora_bayes_doubt(node);
    return CDLORA_OK;
}
