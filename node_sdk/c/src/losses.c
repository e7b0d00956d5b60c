/* Loss that a weak signal does not explain, split by whether a repeat cures it. */
#include "internal.h"

#define MEMORY (400 * 16)
#define LENGTH(array) ((int32_t)(sizeof(array) / sizeof *(array)))

static const uint16_t strays[] = { 16, 40, 80, 130, 200, 300, 440, 640, 900, 1250 };
static const uint16_t shareds[] = { 0, 130, 260, 400, 560, 730, 910, 1100, 1320, 1600, 2000 };

int32_t cdlora_either(int32_t one, int32_t other) { return one + other - (one * other >> 12); }

int32_t cdlora_frame_loss(int32_t weak, unsigned copies, int32_t stray, int32_t shared) {
    int32_t miss = cdlora_either(weak, stray), loss = miss;
    while (--copies) loss = loss * miss >> 12;
    return cdlora_either(loss, shared);
}

static int32_t faded(int32_t count, unsigned shift) { return count - ((count + (1 << shift >> 1)) >> shift); }

static void fade(cdlora_counts_t *counts, unsigned shift) {
    counts->frames = faded(counts->frames, shift);
    counts->lost = faded(counts->lost, shift);
    counts->weak = faded(counts->weak, shift);
}

void cdlora_losses_add(cdlora_bayes_t *belief, unsigned copies, int32_t frames, int32_t lost, int32_t weak) {
    cdlora_counts_t *counts = &belief->counts[copies - 1];
    counts->frames += frames << 4;
    counts->lost += lost;
    counts->weak += (weak + 128) >> 8;
    while (counts->frames > MEMORY) fade(counts, 3);
}

void cdlora_losses_forget(cdlora_bayes_t *belief) {
    cdlora_counts_t *counts = belief->counts;
    bool failing = 16 * (counts[1].lost + counts[2].lost) > counts[1].frames + counts[2].frames;
    for (unsigned n = 0; n < MOST_COPIES; n++) fade(&counts[n], failing ? 7 : 3);
}

void cdlora_losses_fit(cdlora_bayes_t *belief) {
    int32_t weak[MOST_COPIES], root[MOST_COPIES], lowest = INT32_MAX, choices = 1;
    for (unsigned n = 0; n < MOST_COPIES; n++) {
        const cdlora_counts_t *counts = &belief->counts[n];
        bool seen = counts->frames >= 16;
        weak[n] = seen ? cdlora_divide(counts->weak << 12, counts->frames) : 0;
        root[n] = seen ? cdlora_root(cdlora_divide(counts->lost << 12, counts->frames) << 4) : 0;
        if (seen && n) choices = LENGTH(shareds);
    }
    for (int32_t j = 0; j < choices; j++) {
        for (int32_t i = 0; i < LENGTH(strays); i++) {
            int32_t misfit = ((i ? i - 1 : 1) + (j ? 13 + 2 * i : 0)) << 13;
            for (unsigned n = 0; n < MOST_COPIES && misfit < lowest; n++) {
                int32_t error = cdlora_root(cdlora_frame_loss(weak[n], n + 1, strays[i], shareds[j]) << 4) - root[n];
                misfit += (belief->counts[n].frames >> 4) * error * error;
            }
            if (misfit < lowest) {
                lowest = misfit;
                belief->stray_q16 = (int32_t)strays[i] << 4;
                belief->shared = shareds[j];
            }
        }
    }
}
