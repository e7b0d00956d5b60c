#include "cdlora_radiolib.h"
#include "console.h"
#include "radiolib_radio.h"

static HostRadio radio;
static CdloraNode *device;

static cdlora_t *start(const cdlora_config_t *config, uint8_t sub_band, int min_dbm) {
    radio.minDbm = (int8_t)min_dbm;
    device = new CdloraNode(&radio, config->region == &cdlora_us915 ? &US915 : &EU868, sub_band);
    device->beginOTAA(0, 1, NULL, app_key);
    return device->beginCdlora(*config) == CDLORA_OK ? &device->node : NULL;
}

static const char *join(void) {
    device->clearSession();
    return device->activateOTAA() == RADIOLIB_LORAWAN_NEW_SESSION ? "ok" : "error";
}

static const char *send(uint8_t port, const uint8_t *payload, uint8_t size, bool confirmed) {
    uint8_t data[255];
    size_t length = 0;
    LoRaWANEvent_t down;
    int16_t state = device->sendReceive(payload, size, port, data, &length, confirmed, NULL, &down);
    if (length) {
        printf("RX %d ", down.fPort);
        host_print_hex(data, length);
    }
    if (state == RADIOLIB_ERR_UPLINK_UNAVAILABLE) return "duty-cycle";
    if (state == RADIOLIB_ERR_PACKET_TOO_LONG) return "too-long";
    if (state == RADIOLIB_ERR_NETWORK_NOT_JOINED) return "not-joined";
    return state >= RADIOLIB_ERR_NONE ? "ok" : "error";
}
