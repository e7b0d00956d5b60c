// A sensor on RadioLib that learns its own settings. On a device, replace HostRadio and the host_*
// calls with the board's, and join over the air: these published ABP keys only let it run without a network.
#include <stdio.h>

#include "cdlora_radiolib.h"
#include "radiolib_radio.h"

enum { READINGS = 40, PERIOD_MS = 600000, APP_PORT = 1 };

static const cdlora_config_t config = CDLORA_CONFIG(&cdlora_eu868, &cdlora_sx1262, CDLORA_DISTRIBUTED);
static HostRadio radio;
static CdloraNode lorawan(&radio, &EU868);

static void send(uint8_t port, const uint8_t *payload, size_t size) {
    uint8_t downlink[255];
    size_t received = 0;
    LoRaWANEvent_t event;
    host.now_ms += lorawan.timeUntilUplink();
    int16_t state = lorawan.sendReceive(payload, size, port, downlink, &received, false, NULL, &event);
    if (state < RADIOLIB_ERR_NONE) printf("failed: status %d\n", state);
    if (received) {
        printf("RX %d ", event.fPort);
        host_print_hex(downlink, received);
    }
}

int main() {
    static const uint8_t key[16] = { 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16 };
    uint8_t state[CDLORA_STATE_SIZE], frame[CDLORA_FRAME_SIZE];

    lorawan.beginABP(1, NULL, NULL, key, key);
    if (lorawan.beginCdlora(config) != CDLORA_OK) return 1;
    cdlora_restore(&lorawan.node, state, host_load(state, sizeof state));
    if (lorawan.activateABP() != RADIOLIB_LORAWAN_NEW_SESSION) return 1;

    for (uint8_t reading = 0; reading < READINGS; reading++) {
        send(APP_PORT, &reading, sizeof reading);
        if (cdlora_control_frame(&lorawan.node, frame)) send(config.port, frame, sizeof frame);
        if (cdlora_save_due(&lorawan.node)) host_store(state, cdlora_save(&lorawan.node, state));
        host.now_ms += PERIOD_MS;
    }
    return 0;
}
