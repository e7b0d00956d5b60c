/* cdlora's node SDK: channel, data rate and power chosen on the device. C99, no heap, no I/O.
 *
 * For each uplink: cdlora_next_uplink, send, cdlora_report, then cdlora_handle_downlink if one
 * came. docs/device/sdk.md is the manual. Calls on one node must not interrupt each other.
 */
#ifndef CDLORA_H
#define CDLORA_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Up to 16. It sets the size of cdlora_t, so define it alike for the library and its callers. */
#ifndef CDLORA_MAX_CHANNELS
#define CDLORA_MAX_CHANNELS 8
#endif

#define CDLORA_FRAME_SIZE 11
#define CDLORA_DEFAULT_PORT 205
#define CDLORA_NONE (-1)
#define CDLORA_NO_CLOCK UINT32_MAX
#define CDLORA_STATE_SIZE (170 + 8 * CDLORA_MAX_CHANNELS) /* The most that cdlora_save writes. */

typedef enum {
    CDLORA_OK,
    CDLORA_BAD_CONFIG,
    CDLORA_TOO_LONG, /* No data rate of the region carries the payload. */
    CDLORA_BAD_CALL, /* A report without an uplink, or with an unknown outcome. */
    CDLORA_BAD_STATE /* Saved state that is damaged, or belongs to another kind of device. */
} cdlora_result_t;

enum { CDLORA_CENTRALIZED, CDLORA_HYBRID, CDLORA_DISTRIBUTED };
enum { CDLORA_BAYES = 1, CDLORA_CUCB = 2 };

/* What the stack lets the SDK set. */
enum {
    CDLORA_CHANNELS = 1,
    CDLORA_DATA_RATE = 2,
    CDLORA_POWER = 4,
    CDLORA_NB_TRANS = 8,
    CDLORA_EVERYTHING = 15
};

typedef enum {
    CDLORA_UNKNOWN,    /* Sent, and nothing heard. This is not a loss. */
    CDLORA_HEARD,      /* A downlink came that this uplink did not ask for. */
    CDLORA_DELIVERED,  /* It asked for an acknowledgement or a LinkCheck, and got one. */
    CDLORA_UNANSWERED, /* It asked, and nothing came: the uplink or the answer was lost. */
    CDLORA_LOST        /* Known to be lost. Only a simulator or a test bench can tell. */
} cdlora_outcome_t;

typedef struct {
    uint8_t code;
    uint8_t payloads[6]; /* The longest at SF7 to SF12, within dwell time; 0 if forbidden. */
    uint8_t max_eirp_dbm;
    uint8_t max_power_index;
    uint8_t min_channels;
    uint8_t dr0_sf;
    uint16_t duty_divisor; /* 100 for a duty cycle of 1%; 0 for none. */
} cdlora_region_t;

extern const cdlora_region_t cdlora_eu868, cdlora_us915, cdlora_au915, cdlora_au915_dwell, cdlora_as923,
    cdlora_as923_no_dwell, cdlora_in865, cdlora_kr920, cdlora_eu433, cdlora_ru864;

/* Supply currents in steps of 0.1 mA. */
typedef struct {
    int8_t max_dbm;
    uint8_t steps;
    uint16_t listen;
    const uint16_t *supply; /* `steps` entries: sending at max_dbm, 2 dB less, and so on. */
} cdlora_radio_t;

extern const cdlora_radio_t cdlora_generic, cdlora_sx1261, cdlora_sx1262;

/* The node keeps a pointer to this, so it can live in flash. */
typedef struct {
    const cdlora_region_t *region;
    const cdlora_radio_t *radio;
    uint8_t mode; /* Until a service says otherwise. */
    uint8_t channels;
    uint8_t learner;
    uint8_t controls;
    uint8_t port;
    uint8_t min_channels;
    uint8_t link_checks_per_100;
    bool standalone; /* There is no service, so send no control frames. */
    uint16_t target_pdr_permille;
} cdlora_config_t;

#define CDLORA_CONFIG(region, radio, mode) \
    { (region), (radio), (mode), 8, CDLORA_BAYES, CDLORA_EVERYTHING, CDLORA_DEFAULT_PORT, 1, 3, false, 960 }

/* How to send the next uplink. CDLORA_NONE leaves that setting as the stack has it. */
typedef struct {
    uint32_t wait_ms; /* Until the duty cycle allows the uplink. */
    uint16_t channel_mask;
    int8_t channel; /* The mask's only bit, where the SDK picks one channel. */
    int8_t dr;
    int8_t sf;
    int8_t power_index;
    int8_t power_dbm; /* Has a meaning only beside a power_index. */
    int8_t nb_trans;
    bool adr;
    bool link_check;
    uint16_t repeat_mask; /* The channels for the transmissions after the first. */
} cdlora_settings_t;

/* What became of an uplink. The last three are CDLORA_NONE where the stack does not tell. */
typedef struct {
    uint32_t fcnt;
    uint8_t outcome;
    int8_t channel;
    int8_t dr;
    int16_t margin_db; /* LinkCheckAns's. */
} cdlora_sent_t;

typedef struct {
    uint8_t seq; /* Of the command in force; 0 before any. */
    uint8_t mode;
    uint8_t learner;
    bool fallback; /* The link was lost, and that command's limits were dropped. */
} cdlora_status_t;

#include "cdlora_private.h"

cdlora_result_t cdlora_init(cdlora_t *node, const cdlora_config_t *config);

/* Gives the settings for a payload of `size` bytes; asking again uses nothing up. `now_ms` is a
 * free-running clock, or CDLORA_NO_CLOCK to leave the duty cycle to the stack. `control` says
 * that the payload is the one from cdlora_control_frame. */
cdlora_result_t cdlora_next_uplink(cdlora_t *node, size_t size, uint32_t now_ms, bool control,
                                   cdlora_settings_t *settings);

/* Says that the uplink went out. Do not report one that the stack refused to send. */
cdlora_result_t cdlora_report(cdlora_t *node, const cdlora_sent_t *sent);

/* Takes any downlink. Returns false if it is the application's, which is left untouched. */
bool cdlora_handle_downlink(cdlora_t *node, uint8_t port, const uint8_t *payload, size_t size);

/* Writes the payload that waits to go up on the control port; returns false if none does. */
bool cdlora_control_frame(const cdlora_t *node, uint8_t frame[CDLORA_FRAME_SIZE]);

/* Says which channels the stack has and the network allows. An empty mask is ignored. */
void cdlora_set_channels(cdlora_t *node, uint16_t mask);

/* Says that a new session has begun. The device may have been moved, so it checks its link. */
void cdlora_joined(cdlora_t *node);

/* Writes the state to keep over a reboot, and returns its length. */
size_t cdlora_save(cdlora_t *node, uint8_t state[CDLORA_STATE_SIZE]);

/* Takes back saved state, right after cdlora_init. On an error nothing changes. */
cdlora_result_t cdlora_restore(cdlora_t *node, const uint8_t *state, size_t size);

/* Whether cdlora_save is now worth a flash write. */
bool cdlora_save_due(const cdlora_t *node);

void cdlora_status(const cdlora_t *node, cdlora_status_t *status);

#ifdef __cplusplus
}
#endif
#endif
