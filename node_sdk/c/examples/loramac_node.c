/* A sensor on LoRaMac-node that learns its own settings. On a device, replace the host_* calls with
 * the board's, and join over the air: these published ABP keys only let it run without a network. */
#include <stdio.h>

#include "cdlora_loramac.h"
#include "host.h"

enum { READINGS = 40, PERIOD_MS = 600000, APP_PORT = 1 };

static const cdlora_config_t config = CDLORA_CONFIG(&cdlora_eu868, &cdlora_sx1262, CDLORA_DISTRIBUTED);
static cdlora_loramac_t adapter;

static void on_mcps_confirm(McpsConfirm_t *confirm) { cdlora_loramac_mcps_confirm(&adapter, confirm); }
static void on_mlme_confirm(MlmeConfirm_t *confirm) { cdlora_loramac_mlme_confirm(&adapter, confirm); }
static void on_mlme_indication(MlmeIndication_t *indication) { (void)indication; }

static void on_mcps_indication(McpsIndication_t *indication) {
    if (cdlora_loramac_mcps_indication(&adapter, indication) || !indication->RxData) return;
    printf("RX %d ", indication->Port);
    host_print_hex(indication->Buffer, indication->BufferSize);
}

static void activate(void) {
    static uint8_t key[16] = { 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16 };
    MibRequestConfirm_t session[] = {
        { MIB_ABP_LORAWAN_VERSION, { .AbpLrWanVersion.Value = 0x01000400 } },
        { MIB_DEV_ADDR, { .DevAddr = 1 } },
        { MIB_F_NWK_S_INT_KEY, { .FNwkSIntKey = key } },
        { MIB_S_NWK_S_INT_KEY, { .SNwkSIntKey = key } },
        { MIB_NWK_S_ENC_KEY, { .NwkSEncKey = key } },
        { MIB_APP_S_KEY, { .AppSKey = key } },
        { MIB_NETWORK_ACTIVATION, { .NetworkActivation = ACTIVATION_TYPE_ABP } },
    };
    for (size_t i = 0; i < sizeof session / sizeof *session; i++) LoRaMacMibSetRequestConfirm(&session[i]);
}

static void send(uint8_t port, const uint8_t *payload, uint8_t size) {
    LoRaMacStatus_t status;
    while ((status = cdlora_loramac_send(&adapter, port, payload, size, false)) ==
           LORAMAC_STATUS_DUTYCYCLE_RESTRICTED) {
        host.now_ms += adapter.wait_ms;
    }
    if (status != LORAMAC_STATUS_OK) printf("not sent: status %d\n", status);
    while (LoRaMacIsBusy()) {
        host_sleep_until_interrupt();
        LoRaMacProcess();
    }
}

int main(void) {
    static LoRaMacPrimitives_t primitives = { on_mcps_confirm, on_mcps_indication, on_mlme_confirm,
                                              on_mlme_indication };
    static LoRaMacCallback_t callbacks;
    uint8_t state[CDLORA_STATE_SIZE], frame[CDLORA_FRAME_SIZE];

    if (LoRaMacInitialization(&primitives, &callbacks, LORAMAC_REGION_EU868) != LORAMAC_STATUS_OK) return 1;
    if (cdlora_loramac_init(&adapter, &config, 0) != CDLORA_OK) return 1;
    cdlora_restore(&adapter.node, state, host_load(state, sizeof state));
    activate();
    LoRaMacStart();

    for (uint8_t reading = 0; reading < READINGS; reading++) {
        send(APP_PORT, &reading, sizeof reading);
        if (cdlora_control_frame(&adapter.node, frame)) send(config.port, frame, sizeof frame);
        if (cdlora_save_due(&adapter.node)) host_store(state, cdlora_save(&adapter.node, state));
        host.now_ms += PERIOD_MS;
    }
    return 0;
}
