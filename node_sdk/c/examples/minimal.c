/* The SDK with no LoRaWAN stack: a device that learns alone, on a made-up link with one dead channel. */
#include <stdio.h>

#include "cdlora.h"

enum { DEAD_CHANNEL = 0 };

/* Stands in for the stack: the margin with which a gateway hears the frame, negative if it does not. */
static int transmit(const cdlora_settings_t *settings) {
    return settings->channel == DEAD_CHANNEL ? -1 : settings->power_dbm + 5 * (settings->sf - 7) / 2;
}

int main(void) {
    static const cdlora_config_t config = CDLORA_CONFIG(&cdlora_eu868, &cdlora_sx1262, CDLORA_DISTRIBUTED);
    static cdlora_t node;
    if (cdlora_init(&node, &config) != CDLORA_OK) return 1;

    for (uint32_t fcnt = 0; fcnt <= 200; fcnt++) {
        cdlora_settings_t settings;
        if (cdlora_next_uplink(&node, 20, CDLORA_NO_CLOCK, false, &settings) != CDLORA_OK) return 1;
        int margin = transmit(&settings);

        cdlora_sent_t sent = { fcnt, CDLORA_UNKNOWN, CDLORA_NONE, CDLORA_NONE, CDLORA_NONE };
        if (settings.link_check && margin >= 0) {
            sent.outcome = CDLORA_DELIVERED;
            sent.margin_db = (int16_t)margin;
        }
        cdlora_report(&node, &sent);
        if (fcnt % 25 == 0) {
            printf("uplink %3u: channel %d, SF%d, %d dBm\n", (unsigned)fcnt, settings.channel, settings.sf,
                   settings.power_dbm);
        }
    }
    return 0;
}
