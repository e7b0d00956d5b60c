/* The standard normal distribution, as tables. A z-score is given in eighths. */
#include "internal.h"

static const uint16_t tails[] = { 2048, 1844, 1644, 1449, 1264, 1089, 928, 781, 650, 534, 433,
                                  346,  274,  213,  164,  125,  93,   69,  50,  36,  25,  18,
                                  12,   8,    6,    4,    2,    2,    1,   1,   0 };
static const uint8_t mills_ratios[] = { 135, 128, 120, 113, 105, 98, 90, 83, 76, 69, 62, 55, 49, 43, 37, 31, 26,
                                        21,  16,  12,  9,   7,   4,  3,  2,  1,  1,  0,  0,  0,  0,  0,  0 };

int32_t cdlora_tail(int32_t eighths) {
    int32_t beyond = tails[cdlora_up_to(eighths < 0 ? -eighths : eighths, 30)];
    return eighths < 0 ? 4096 - beyond : beyond;
}

int32_t cdlora_below_zero(int32_t mean, int32_t deviation) {
    int32_t sixteenths = cdlora_divide(mean < 0 ? mean - deviation + 1 : mean, deviation); /* Rounded down. */
    return cdlora_tail((sixteenths + 1) >> 1);
}

int32_t cdlora_mills(int32_t eighths) {
    return (mills_ratios[(eighths + 32) >> 1] + mills_ratios[(eighths + 33) >> 1]) >> 1;
}

int32_t cdlora_shrinkage(int32_t eighths) {
    int32_t ratio = cdlora_mills(eighths);
    return cdlora_up_to(ratio * (ratio + 4 * eighths) >> 2, 256);
}

int32_t cdlora_untruncated_score(int32_t mean, int32_t deviation) {
    int32_t eighths = 32;
    while (eighths > -4 && (4 * eighths + cdlora_mills(eighths) - 1) * deviation > 2 * mean) eighths--;
    return eighths;
}
