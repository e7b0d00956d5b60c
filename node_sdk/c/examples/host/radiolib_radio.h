/* A radio for RadioLib on a PC: see host.h. Its limits are an SX1262's unless changed. */
#ifndef CDLORA_RADIOLIB_RADIO_H
#define CDLORA_RADIOLIB_RADIO_H

#include <RadioLib.h>
#include <string.h>

#include "host.h"

class HostHal : public RadioLibHal {
  public:
    HostHal() : RadioLibHal(0, 1, 0, 1, 2, 3) {}
    void delay(RadioLibTime_t ms) override { host.now_ms += ms; }
    void yield() override { host.now_ms += 5; }
    RadioLibTime_t millis() override { return host.now_ms; }
    RadioLibTime_t micros() override { return host.now_ms * 1000ul; }
    uint32_t digitalRead(uint32_t) override { return 1; }
    void pinMode(uint32_t, uint32_t) override {}
    void digitalWrite(uint32_t, uint32_t) override {}
    void attachInterrupt(uint32_t, void (*)(void), uint32_t) override {}
    void detachInterrupt(uint32_t) override {}
    void delayMicroseconds(RadioLibTime_t) override {}
    long pulseIn(uint32_t, uint32_t, RadioLibTime_t) override { return 0; }
    void spiBegin() override {}
    void spiBeginTransaction() override {}
    void spiTransfer(uint8_t *, size_t, uint8_t *) override {}
    void spiEndTransaction() override {}
    void spiEnd() override {}
};

class HostRadio : public PhysicalLayer {
  public:
    int8_t minDbm = -9, maxDbm = 22;

    HostRadio() : module(&hal, 0, 1, 2) {
        irqMap[RADIOLIB_IRQ_RX_DONE] = RECEIVED;
        irqMap[RADIOLIB_IRQ_TIMEOUT] = TIMED_OUT;
    }

    int16_t setFrequency(float mhz) override {
        host.hz = (uint32_t)(mhz * 1000.0 + 0.5) * 1000;
        return RADIOLIB_ERR_NONE;
    }

    int16_t checkDataRate(DataRate_t, ModemType_t modem) override {
        return modem == RADIOLIB_MODEM_LORA ? RADIOLIB_ERR_NONE : RADIOLIB_ERR_WRONG_MODEM;
    }

    int16_t setDataRate(DataRate_t dr, ModemType_t) override {
        host.sf = dr.lora.spreadingFactor;
        return RADIOLIB_ERR_NONE;
    }

    int16_t checkOutputPower(int8_t dbm, int8_t *clipped) override {
        *clipped = dbm < minDbm ? minDbm : dbm > maxDbm ? maxDbm : dbm;
        return *clipped == dbm ? RADIOLIB_ERR_NONE : RADIOLIB_ERR_INVALID_OUTPUT_POWER;
    }

    int16_t setOutputPower(int8_t dbm) override {
        host.dbm = dbm;
        return RADIOLIB_ERR_NONE;
    }

    RadioLibTime_t calculateTimeOnAir(ModemType_t, DataRate_t dr, PacketConfig_t, size_t size) override {
        return host_airtime_us(dr.lora.spreadingFactor, (unsigned)dr.lora.bandwidth, size);
    }

    int16_t stageMode(RadioModeType_t mode, RadioModeConfig_t *config) override {
        stagedMode = mode;
        staged = *config;
        return RADIOLIB_ERR_NONE;
    }

    int16_t launchMode() override {
        if (stagedMode == RADIOLIB_RADIO_MODE_TX) {
            host_transmit(staged.transmit.data, staged.transmit.len);
        } else if (host.downlink_size && onPacket) {
            onPacket();
        }
        return RADIOLIB_ERR_NONE;
    }

    int16_t readData(uint8_t *data, size_t size) override {
        memcpy(data, host.downlink, size);
        return RADIOLIB_ERR_NONE;
    }

    size_t getPacketLength(bool) override { return host.downlink_size; }
    uint32_t getIrqFlags() override { return host.downlink_size ? RECEIVED : TIMED_OUT; }
    void setPacketReceivedAction(void (*action)(void)) override { onPacket = action; }
    void clearPacketReceivedAction() override { onPacket = nullptr; }
    RadioLibTime_t calculateRxTimeout(RadioLibTime_t us) override { return us; }
    uint8_t randomByte() override { return 7; }
    int16_t standby() override { return RADIOLIB_ERR_NONE; }
    int16_t sleep() override { return RADIOLIB_ERR_NONE; }
    int16_t finishTransmit() override { return RADIOLIB_ERR_NONE; }
    int16_t invertIQ(bool) override { return RADIOLIB_ERR_NONE; }
    int16_t setPreambleLength(size_t) override { return RADIOLIB_ERR_NONE; }
    int16_t setSyncWord(uint8_t *, size_t) override { return RADIOLIB_ERR_NONE; }

  private:
    enum { RECEIVED = 1, TIMED_OUT = 2 };
    HostHal hal;
    Module module;
    RadioModeConfig_t staged = {};
    void (*onPacket)(void) = nullptr;

    Module *getMod() override { return &module; }
};

#endif
