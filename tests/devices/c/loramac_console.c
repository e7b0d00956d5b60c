#include "cdlora_loramac.h"
#include "console.h"

static cdlora_loramac_t device;

static void mcps_confirm(McpsConfirm_t *confirm) { cdlora_loramac_mcps_confirm(&device, confirm); }
static void mlme_confirm(MlmeConfirm_t *confirm) { cdlora_loramac_mlme_confirm(&device, confirm); }
static void mlme_indication(MlmeIndication_t *indication) { (void)indication; }

static void mcps_indication(McpsIndication_t *indication) {
    if (!cdlora_loramac_mcps_indication(&device, indication) && indication->RxData) {
        printf("RX %d ", indication->Port);
        host_print_hex(indication->Buffer, indication->BufferSize);
    }
}

static const char *finish(LoRaMacStatus_t status) {
    for (; LoRaMacIsBusy(); LoRaMacProcess()) host_sleep_until_interrupt();
    if (status == LORAMAC_STATUS_DUTYCYCLE_RESTRICTED && device.wait_ms) return "duty-cycle";
    if (status == LORAMAC_STATUS_LENGTH_ERROR) return "too-long";
    if (status == LORAMAC_STATUS_NO_NETWORK_JOINED) return "not-joined";
    return status == LORAMAC_STATUS_OK ? "ok" : "error";
}

static cdlora_t *start(const cdlora_config_t *config, uint8_t sub_band, int min_dbm) {
    static LoRaMacPrimitives_t primitives = { mcps_confirm, mcps_indication, mlme_confirm, mlme_indication };
    static LoRaMacCallback_t none;
    (void)min_dbm;
    bool us915 = config->region == &cdlora_us915;
    LoRaMacInitialization(&primitives, &none, us915 ? LORAMAC_REGION_US915 : LORAMAC_REGION_EU868);
    LoRaMacMibSetRequestConfirm(&(MibRequestConfirm_t){ MIB_NWK_KEY, { .NwkKey = app_key } });
    LoRaMacStart();
    return cdlora_loramac_init(&device, config, sub_band) == CDLORA_OK ? &device.node : NULL;
}

static const char *join(void) {
    return finish(LoRaMacMlmeRequest(&(MlmeReq_t){ .Type = MLME_JOIN, .Req.Join = { ACTIVATION_TYPE_OTAA, DR_0 } }));
}

static const char *send(uint8_t port, const uint8_t *payload, uint8_t size, bool confirmed) {
    return finish(cdlora_loramac_send(&device, port, payload, size, confirmed));
}
