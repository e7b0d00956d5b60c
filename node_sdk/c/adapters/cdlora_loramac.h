/* cdlora on Semtech's LoRaMac-node 4.7. Compile it with the stack's own REGION_* definitions.
 *
 * Send through cdlora_loramac_send, and call the three hooks from the MAC's callbacks.
 * docs/device/adapters.md is the manual.
 */
#ifndef CDLORA_LORAMAC_H
#define CDLORA_LORAMAC_H

#include "LoRaMac.h"
#include "cdlora.h"

#ifdef __cplusplus
extern "C" {
#endif

#define CDLORA_LORAMAC_CONTROLS CDLORA_EVERYTHING

/* It points into itself, so do not copy or move one. */
typedef struct {
    cdlora_t node;    /* For cdlora_control_frame, cdlora_save, cdlora_restore and cdlora_status. */
    uint32_t wait_ms; /* After LORAMAC_STATUS_DUTYCYCLE_RESTRICTED, when to try again. */

    /* The rest is private. */
    cdlora_config_t config;
    cdlora_radio_t radio;
    cdlora_sent_t sent;
    LoRaMacNvmData_t *stack;
    uint16_t networks_mask; /* While the stack's mask is narrowed for repeats; else 0. */
    uint8_t first_channel;
    bool in_flight, check_queued;
} cdlora_loramac_t;

/* Call after LoRaMacInitialization, and after any change of antenna gain. `sub_band` is 1 to 8 in
 * US915 and AU915, and 0 elsewhere. The config is copied. */
cdlora_result_t cdlora_loramac_init(cdlora_loramac_t *adapter, const cdlora_config_t *config, uint8_t sub_band);

/* Takes the place of LoRaMacMcpsRequest, for the application's payloads and for control frames. */
LoRaMacStatus_t cdlora_loramac_send(cdlora_loramac_t *adapter, uint8_t port, const uint8_t *payload, uint8_t size,
                                    bool confirmed);

void cdlora_loramac_mcps_confirm(cdlora_loramac_t *adapter, const McpsConfirm_t *confirm);
void cdlora_loramac_mlme_confirm(cdlora_loramac_t *adapter, const MlmeConfirm_t *confirm);

/* Returns true if the payload was a control frame, which the application should ignore. */
bool cdlora_loramac_mcps_indication(cdlora_loramac_t *adapter, const McpsIndication_t *indication);

#ifdef __cplusplus
}
#endif
#endif
