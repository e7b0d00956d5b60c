#include "cdlora_loramac.h"

#include <string.h>

#include "LoRaMacCommands.h"

/* In US915 the stack sends with at most this power while fewer than 50 channels are on. */
enum { US915_TOP_INDEX = 5, US915_TOP_DBM = 20 };

#define SET(type, field, value) \
    LoRaMacMibSetRequestConfirm(&(MibRequestConfirm_t){ .Type = (type), .Param.field = (value) })

static bool is_us915(const cdlora_loramac_t *adapter) {
    return adapter->stack->MacGroup2.Region == LORAMAC_REGION_US915;
}

static bool has_fixed_plan(const cdlora_loramac_t *adapter) {
    return is_us915(adapter) || adapter->stack->MacGroup2.Region == LORAMAC_REGION_AU915;
}

/* Describes the radio as the stack drives it, so that each of the SDK's power steps is a real one. */
static void fit_radio(cdlora_loramac_t *adapter) {
    cdlora_radio_t *radio = &adapter->radio;
    if (!is_us915(adapter)) {
        radio->max_dbm += (int8_t)adapter->stack->MacGroup2.MacParams.AntennaGain;
        return;
    }
    for (; radio->max_dbm > US915_TOP_DBM && radio->steps; radio->max_dbm -= 2) {
        radio->supply++;
        radio->steps--;
    }
}

cdlora_result_t cdlora_loramac_init(cdlora_loramac_t *adapter, const cdlora_config_t *config, uint8_t sub_band) {
    MibRequestConfirm_t mib = { .Type = MIB_NVM_CTXS };
    memset(adapter, 0, sizeof *adapter);
    if (!config || !config->region || !config->radio || LoRaMacMibGetRequestConfirm(&mib) != LORAMAC_STATUS_OK) {
        return CDLORA_BAD_CONFIG;
    }
    adapter->stack = mib.Param.Contexts;
    bool fixed = has_fixed_plan(adapter);
    if (fixed != (config->region->min_channels > 1)) return CDLORA_BAD_CONFIG;
    if (fixed ? sub_band < 1 || sub_band > 8 || config->channels > 8 : sub_band != 0) return CDLORA_BAD_CONFIG;
    adapter->first_channel = fixed ? (uint8_t)(8 * (sub_band - 1)) : 0;
    adapter->radio = *config->radio;
    fit_radio(adapter);
    adapter->config = *config;
    adapter->config.radio = &adapter->radio;
    return cdlora_init(&adapter->node, &adapter->config);
}

static int fastest_dr(const cdlora_region_t *region) { return region->dr0_sf - 7; }

/* The SDK's channels that the network allows, and that carry every rate the SDK may choose. */
static uint16_t usable_channels(const cdlora_loramac_t *adapter) {
    const cdlora_region_t *region = adapter->config.region;
    const RegionNvmDataGroup2_t *plan = &adapter->stack->RegionGroup2;
    int slowest_dr = fastest_dr(region);
    for (unsigned sf = 1; sf < sizeof region->payloads && region->payloads[sf]; sf++) slowest_dr--;
    uint16_t usable = 0;
    for (unsigned i = 0; i < adapter->config.channels; i++) {
        unsigned at = adapter->first_channel + i;
        const ChannelParams_t *channel = &plan->Channels[at];
        if (plan->ChannelsMask[at / 16] >> at % 16 & 1 && channel->Frequency &&
            channel->DrRange.Fields.Min <= slowest_dr && channel->DrRange.Fields.Max >= fastest_dr(region)) {
            usable |= (uint16_t)(1u << i);
        }
    }
    return usable;
}

#if defined(REGION_US915) || defined(REGION_AU915)
/* US915 refuses a mask of one channel. So leave the mask, and shorten the list of channels that have
 * not had their turn. The SDK itself keeps hopping over two or more. */
static void give_turn(cdlora_loramac_t *adapter, uint16_t wanted) {
    uint16_t *waiting = adapter->stack->RegionGroup1.ChannelsMaskRemaining;
    unsigned word = adapter->first_channel / 16;
    wanted = (uint16_t)(wanted << adapter->first_channel % 16);
    if (waiting[word] & wanted) wanted &= waiting[word];
    memset(waiting, 0, 4 * sizeof *waiting);
    waiting[word] = wanted;
}
#endif

/* Sends on one of the `wanted` channels, or on any if there are none, and any repeats on `repeats`. */
static LoRaMacStatus_t request_on(cdlora_loramac_t *adapter, McpsReq_t *request, uint16_t wanted, uint16_t repeats) {
    if (!wanted) return LoRaMacMcpsRequest(request);
    LoRaMacStatus_t status;
#if defined(REGION_US915) || defined(REGION_AU915)
    if (has_fixed_plan(adapter)) {
        give_turn(adapter, wanted);
        status = LoRaMacMcpsRequest(request);
        if (repeats) { /* The stack strikes each channel off, so a third copy needs the first one back. */
            bool enough = adapter->stack->MacGroup2.MacParams.ChannelsNbTrans < 3 || repeats & (repeats - 1);
            give_turn(adapter, enough ? repeats : repeats | wanted);
        }
        return status;
    }
#endif
    /* The stack picks the channel before it returns, and then refuses the MIB until it is idle. */
    uint16_t *mask = adapter->stack->RegionGroup2.ChannelsMask, networks = *mask;
    *mask = wanted;
    status = LoRaMacMcpsRequest(request);
    *mask = networks | *mask; /* Its ADR back-off may have turned the default channels on. */
    if (repeats && status == LORAMAC_STATUS_OK) {
        adapter->networks_mask = *mask;
        *mask = repeats;
    }
    return status;
}

/* Gives the network its mask back after repeats, before the stack saves it. A downlink may have
 * changed the narrowed one: LinkADRReq replaces a mask whole, and NewChannelReq sets or clears one bit. */
static void restore_mask(cdlora_loramac_t *adapter) {
    RegionNvmDataGroup2_t *plan = &adapter->stack->RegionGroup2;
    uint16_t networks = adapter->networks_mask;
    MacCommand_t *answer = NULL;
    adapter->networks_mask = 0;
    if (!networks) return;
    for (LoRaMacCommandsGetCmd(MOTE_MAC_LINK_ADR_ANS, &answer); answer; answer = answer->Next) {
        if (answer->CID == MOTE_MAC_LINK_ADR_ANS && (answer->Payload[0] & 7) == 7) return;
    }
    for (unsigned i = 0; i < 16; i++) {
        if (networks >> i & 1 && plan->Channels[i].Frequency) plan->ChannelsMask[0] |= (uint16_t)(1u << i);
    }
}

/* A value that the stack refuses leaves the old one in force, which is better than not sending. */
static void apply(cdlora_loramac_t *adapter, const cdlora_settings_t *settings) {
    uint8_t controls = adapter->config.controls;
    SET(MIB_ADR, AdrEnable, settings->adr);
    if (settings->dr != CDLORA_NONE) SET(MIB_CHANNELS_DATARATE, ChannelsDatarate, settings->dr);
    if (settings->power_index != CDLORA_NONE && controls & CDLORA_POWER) {
        bool capped = is_us915(adapter) && settings->power_index < US915_TOP_INDEX;
        SET(MIB_CHANNELS_TX_POWER, ChannelsTxPower, capped ? US915_TOP_INDEX : settings->power_index);
    }
    if (settings->nb_trans != CDLORA_NONE && controls & CDLORA_NB_TRANS) {
        SET(MIB_CHANNELS_NB_TRANS, ChannelsNbTrans, (uint8_t)settings->nb_trans);
    }
    if (settings->link_check && !adapter->check_queued) { /* It stays queued if the uplink is refused. */
        adapter->check_queued = LoRaMacMlmeRequest(&(MlmeReq_t){ .Type = MLME_LINK_CHECK }) == LORAMAC_STATUS_OK;
    }
}

/* MAC answers that wait for the next uplink take room from its payload. */
static unsigned mac_bytes_waiting(void) {
    LoRaMacTxInfo_t room = { 0 };
    LoRaMacQueryTxPossible(0, &room);
    return (unsigned)(room.CurrentPossiblePayloadSize - room.MaxPossibleApplicationDataSize);
}

LoRaMacStatus_t cdlora_loramac_send(cdlora_loramac_t *adapter, uint8_t port, const uint8_t *payload, uint8_t size,
                                    bool confirmed) {
    adapter->wait_ms = 0;
    if (LoRaMacIsBusy()) return LORAMAC_STATUS_BUSY;
    if (adapter->stack->MacGroup2.NetworkActivation == ACTIVATION_TYPE_NONE) return LORAMAC_STATUS_NO_NETWORK_JOINED;

    restore_mask(adapter); /* In case the last uplink never had its confirm. */
    uint16_t usable = usable_channels(adapter);
    cdlora_set_channels(&adapter->node, usable);
    cdlora_settings_t settings;
    size_t needed = size ? size + mac_bytes_waiting() : 0;
    bool control = size && port == adapter->config.port;
    if (cdlora_next_uplink(&adapter->node, needed, CDLORA_NO_CLOCK, control, &settings) != CDLORA_OK) {
        return LORAMAC_STATUS_LENGTH_ERROR;
    }
    apply(adapter, &settings);
    LoRaMacTxInfo_t room;
    if (size && LoRaMacQueryTxPossible(size, &room) != LORAMAC_STATUS_OK) return LORAMAC_STATUS_LENGTH_ERROR;

    int8_t dr = adapter->stack->MacGroup1.ChannelsDatarate;
    McpsReq_t request = { .Type = confirmed ? MCPS_CONFIRMED : MCPS_UNCONFIRMED };
    if (confirmed) {
        request.Req.Confirmed = (McpsReqConfirmed_t){ port, (void *)payload, size, dr };
    } else {
        request.Req.Unconfirmed = (McpsReqUnconfirmed_t){ port, (void *)payload, size, dr };
    }
    bool narrowed = settings.channel != CDLORA_NONE || settings.channel_mask != usable;
    narrowed = narrowed && dr <= fastest_dr(adapter->config.region); /* Faster rates have their own channels. */
    uint16_t repeats = settings.channel != CDLORA_NONE && settings.nb_trans > 1 ? settings.repeat_mask & usable : 0;
    LoRaMacStatus_t status = request_on(adapter, &request, narrowed ? settings.channel_mask & usable : 0, repeats);
    adapter->in_flight = status == LORAMAC_STATUS_OK;
    if (status == LORAMAC_STATUS_DUTYCYCLE_RESTRICTED) adapter->wait_ms = request.ReqReturn.DutyCycleWaitTime;
    return status;
}

static void report(cdlora_loramac_t *adapter) {
    if (adapter->in_flight) cdlora_report(&adapter->node, &adapter->sent);
    adapter->in_flight = false;
}

void cdlora_loramac_mcps_confirm(cdlora_loramac_t *adapter, const McpsConfirm_t *confirm) {
    cdlora_sent_t *sent = &adapter->sent;
    uint32_t channel = confirm->Channel - adapter->first_channel;
    restore_mask(adapter);
    sent->fcnt = confirm->UpLinkCounter;
    sent->channel = channel < adapter->config.channels ? (int8_t)channel : CDLORA_NONE;
    sent->dr = (int8_t)confirm->Datarate;
    sent->margin_db = CDLORA_NONE;
    sent->outcome = CDLORA_UNKNOWN;
    if (confirm->McpsRequest == MCPS_CONFIRMED) {
        sent->outcome = confirm->AckReceived ? CDLORA_DELIVERED : CDLORA_UNANSWERED;
    }
    if (confirm->Status == LORAMAC_EVENT_INFO_STATUS_TX_TIMEOUT) adapter->in_flight = false;
    if (!adapter->check_queued) report(adapter); /* Otherwise the MLME confirm comes next. */
}

void cdlora_loramac_mlme_confirm(cdlora_loramac_t *adapter, const MlmeConfirm_t *confirm) {
    bool ok = confirm->Status == LORAMAC_EVENT_INFO_STATUS_OK;
    if (confirm->MlmeRequest == MLME_JOIN && ok) {
        adapter->check_queued = false;
        adapter->networks_mask = 0;
        cdlora_joined(&adapter->node);
    } else if (confirm->MlmeRequest == MLME_LINK_CHECK) {
        adapter->check_queued = false;
        if (ok) {
            adapter->sent.outcome = CDLORA_DELIVERED;
            adapter->sent.margin_db = confirm->DemodMargin;
        }
        report(adapter);
    }
}

bool cdlora_loramac_mcps_indication(cdlora_loramac_t *adapter, const McpsIndication_t *indication) {
    if (indication->Status != LORAMAC_EVENT_INFO_STATUS_OK || indication->Multicast) return false;
    uint8_t port = indication->RxData ? indication->Port : 0;
    /* Only a Class A downlink shows that the network hears the device. */
    bool answers = indication->RxSlot == RX_SLOT_WIN_1 || indication->RxSlot == RX_SLOT_WIN_2;
    if (!answers && port != adapter->config.port) return false;
    return cdlora_handle_downlink(&adapter->node, port, indication->Buffer, indication->BufferSize);
}
