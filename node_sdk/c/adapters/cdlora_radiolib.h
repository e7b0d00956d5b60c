/* cdlora on RadioLib 7: a LoRaWANNode that the SDK steers. docs/device/adapters.md is the manual.
 *
 * It is a subclass because RadioLib keeps its channels and NbTrans protected.
 */
#ifndef CDLORA_RADIOLIB_H
#define CDLORA_RADIOLIB_H

#include <RadioLib.h>
#include <string.h>

#include "cdlora.h"

#if RADIOLIB_VERSION_MAJOR != 7 || RADIOLIB_VERSION_MINOR < 3
#error "cdlora needs RadioLib 7.3 or a later 7.x"
#endif

#define CDLORA_RADIOLIB_CONTROLS CDLORA_EVERYTHING

class CdloraNode : public LoRaWANNode {
  public:
    cdlora_t node;  // For cdlora_control_frame, cdlora_save, cdlora_restore and cdlora_status.

    // `subBand` is 1 to 8 in US915 and AU915, and 0 elsewhere.
    CdloraNode(PhysicalLayer *phy, const LoRaWANBand_t *band, uint8_t subBand = 0)
        : LoRaWANNode(phy, band, subBand), node(), config() {}
    CdloraNode(const CdloraNode &) = delete;
    CdloraNode &operator=(const CdloraNode &) = delete;

    // Starts steering; until then this is a plain LoRaWANNode. The config is copied.
    cdlora_result_t beginCdlora(const cdlora_config_t &wanted) {
        config = wanted;
        steering = config.region && hasFixedPlan() == (config.region->min_channels > 1) &&
                   (!hasFixedPlan() || (subBand >= 1 && subBand <= 8 && config.channels <= 8)) &&
                   cdlora_init(&node, &config) == CDLORA_OK;
        if (!steering) return CDLORA_BAD_CONFIG;
        if (!dutyCycleEnabled) setDutyCycle(true);  // RadioLib leaves it off.
        return CDLORA_OK;
    }

    using LoRaWANNode::sendReceive;

    // Every other overload ends up here. A control frame that comes down is not passed on.
    int16_t sendReceive(const uint8_t *dataUp, size_t lenUp, uint8_t fPort, uint8_t *dataDown, size_t *lenDown,
                        bool isConfirmed = false, LoRaWANEvent_t *eventUp = NULL,
                        LoRaWANEvent_t *eventDown = NULL) override {
        // RadioLib calls this from inside an uplink, to send MAC answers that need a frame of their own.
        if (!steering || depth || !isActivated() || !dataDown || !lenDown) {
            depth++;
            int16_t state =
                LoRaWANNode::sendReceive(dataUp, lenUp, fPort, dataDown, lenDown, isConfirmed, eventUp, eventDown);
            depth--;
            return state;
        }
#if RADIOLIB_VERSION_MINOR < 6  // Their own check lets every uplink through.
        if (dutyCycleEnabled && timeUntilUplink()) return RADIOLIB_ERR_UPLINK_UNAVAILABLE;
#endif
        if (!prepare(lenUp, fPort)) return RADIOLIB_ERR_PACKET_TOO_LONG;

        LoRaWANEvent_t ownEvent = {};
        LoRaWANEvent_t *down = eventDown ? eventDown : &ownEvent;
        *lenDown = 0;
        depth++;
        int16_t state = LoRaWANNode::sendReceive(dataUp, lenUp, fPort, dataDown, lenDown, isConfirmed, eventUp, down);
        depth--;
        if (sent.dr == CDLORA_NONE) return state;  // Nothing went out.

        report(state > 0, isConfirmed, down);
        if (state > 0 && cdlora_handle_downlink(&node, down->fPort, dataDown, *lenDown)) {
            *lenDown = 0;
            down->fPort = 0;
        }
        return state;
    }

  protected:
    // RadioLib calls this after each transmission.
    int16_t receiveDownlink() override {
        if (depth == 1) {
            const LoRaWANChannel_t &used = channels[RADIOLIB_LORAWAN_UPLINK];
            unsigned channel = used.idx - firstChannel();
            sent.channel = channel < config.channels ? (int8_t)channel : (int8_t)CDLORA_NONE;
            sent.dr = (int8_t)used.dr;
        }
        int16_t state = LoRaWANNode::receiveDownlink();
        if (depth == 1 && state == RADIOLIB_ERR_NONE && repeatsLeft) {
            repeatsLeft--;
            narrow(repeatMask);
        }
        return state;
    }

  private:
    cdlora_config_t config;
    cdlora_sent_t sent = {};
    bool steering = false;
    uint8_t depth = 0, repeatsLeft = 0;
    uint16_t repeatMask = 0;

    bool hasFixedPlan() const { return band->bandType == RADIOLIB_LORAWAN_BAND_FIXED; }
    unsigned firstChannel() const { return hasFixedPlan() ? 8u * (subBand - 1u) : 0; }
    int fastestDr() const { return config.region->dr0_sf - 7; }

    // The SDK's channels that the network allows, and that carry every rate the SDK may choose.
    uint16_t usableChannels() const {
        unsigned usable = (channelMasks[firstChannel() / 16] >> firstChannel() % 16) & ((1ul << config.channels) - 1);
        int slowestDr = fastestDr();
        for (unsigned sf = 1; sf < sizeof config.region->payloads && config.region->payloads[sf]; sf++) slowestDr--;
        for (unsigned i = 0; i < config.channels && !hasFixedPlan(); i++) {
            const LoRaWANChannel_t &channel = dynamicChannels[RADIOLIB_LORAWAN_UPLINK][i];
            if (!channel.freq || channel.drMin > slowestDr || channel.drMax < fastestDr()) usable &= ~(1u << i);
        }
        return (uint16_t)usable;
    }

    bool prepare(size_t size, uint8_t port) {
        if (fCntUp == 0) cdlora_joined(&node);
        uint16_t usable = usableChannels();
        cdlora_set_channels(&node, usable);
        cdlora_settings_t settings;
        bool control = size && port == config.port;
        if (cdlora_next_uplink(&node, size + fOptsUpLen, CDLORA_NO_CLOCK, control, &settings) != CDLORA_OK) {
            return false;
        }
        sent = { fCntUp, CDLORA_UNKNOWN, CDLORA_NONE, CDLORA_NONE, CDLORA_NONE };
        apply(settings);
        bool narrowed = settings.channel != CDLORA_NONE || settings.channel_mask != usable;
        if (narrowed && channels[RADIOLIB_LORAWAN_UPLINK].dr <= fastestDr()) narrow(settings.channel_mask & usable);
        repeatMask = settings.repeat_mask & usable;
        repeatsLeft = settings.channel != CDLORA_NONE && nbTrans ? (uint8_t)(nbTrans - 1) : 0;
        return true;
    }

    // RadioLib obeys LinkADRReq with ADR off, so nothing set earlier can be relied on. Where the
    // radio cannot go as low as the power asked for, the next one up is used.
    void apply(const cdlora_settings_t &settings) {
        setADR(settings.adr);
        if (settings.power_index != CDLORA_NONE && config.controls & CDLORA_POWER) {
            int index = settings.power_index;
            while (setTxPower((int8_t)(txPowerMax - 2 * index)) != RADIOLIB_ERR_NONE && index > 0) index--;
        }
        if (settings.dr != CDLORA_NONE) setDatarate((uint8_t)settings.dr);
        if (settings.nb_trans != CDLORA_NONE && config.controls & CDLORA_NB_TRANS) nbTrans = (uint8_t)settings.nb_trans;
        if (settings.link_check) sendMacCommandReq(RADIOLIB_LORAWAN_MAC_LINK_CHECK);
    }

    // Shortens the list of channels that have not had their turn. The network's mask stays as it is.
    void narrow(uint16_t wanted) {
        if (!wanted) return;
        unsigned word = firstChannel() / 16;
        wanted = (uint16_t)(wanted << firstChannel() % 16);
        if (channelFlags[word] & wanted) wanted &= channelFlags[word];
        memset(channelFlags, 0, sizeof channelFlags);
        channelFlags[word] = wanted;
    }

    void report(bool heard, bool confirmed, const LoRaWANEvent_t *down) {
        uint8_t margin;
        if (heard && getMacLinkCheckAns(&margin, NULL) == RADIOLIB_ERR_NONE) {
            sent.outcome = CDLORA_DELIVERED;
            sent.margin_db = margin;
        } else if (heard) {
            sent.outcome = confirmed && down->confirming ? CDLORA_DELIVERED : CDLORA_HEARD;
        } else if (confirmed) {
            sent.outcome = CDLORA_UNANSWERED;
        }
        cdlora_report(&node, &sent);
    }
};

#endif
