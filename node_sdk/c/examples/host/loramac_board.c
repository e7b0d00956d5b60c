/* A board for LoRaMac-node on a PC: see host.h. */
#include <stdlib.h>
#include <string.h>

#include "host.h"
#include "radio.h"
#include "rtc-board.h"

static RadioEvents_t *events;
static enum { IDLE, SENDING, LISTENING } activity;
static uint32_t busy_ms, alarm_ms, context_ms;
static bool alarm_set;

void host_sleep_until_interrupt(void) {
    int was = activity;
    activity = IDLE;
    if (was == SENDING) {
        host.now_ms += busy_ms;
        events->TxDone();
    } else if (was == LISTENING && host.downlink_size) {
        uint16_t size = (uint16_t)host.downlink_size;
        host.downlink_size = 0;
        events->RxDone(host.downlink, size, -90, 5);
    } else if (was == LISTENING) {
        events->RxTimeout();
    } else if (alarm_set) {
        alarm_set = false;
        if (alarm_ms > host.now_ms) host.now_ms = alarm_ms;
        TimerIrqHandler();
    }
}

static void init(RadioEvents_t *callbacks) { events = callbacks; }
static RadioState_t status(void) { return RF_IDLE; }
static void set_channel(uint32_t hz) { host.hz = hz; }
static uint32_t entropy(void) { return (uint32_t)rand(); }
static uint32_t wakeup_ms(void) { return 1; }
static void stop(void) { activity = IDLE; }

static void transmit(uint8_t *frame, uint8_t size) {
    host_transmit(frame, size);
    busy_ms = host_airtime_us(host.sf, 125, size) / 1000;
    activity = SENDING;
}

#pragma GCC diagnostic ignored "-Wunused-parameter"

static void set_tx(RadioModems_t modem, int8_t dbm, uint32_t deviation, uint32_t bandwidth, uint32_t sf, uint8_t rate,
                   uint16_t preamble, bool fixed, bool crc, bool hop, uint8_t period, bool inverted, uint32_t ms) {
    host.sf = (int)sf;
    host.dbm = dbm < 22 ? dbm : 22; /* As an SX1262's driver does. */
}

static void set_rx(RadioModems_t modem, uint32_t bandwidth, uint32_t sf, uint8_t rate, uint32_t afc, uint16_t preamble,
                   uint16_t symbols, bool fixed, uint8_t size, bool crc, bool hop, uint8_t period, bool inverted,
                   bool continuous) {}

static uint32_t airtime_ms(RadioModems_t modem, uint32_t bandwidth, uint32_t sf, uint8_t rate, uint16_t preamble,
                           bool fixed, uint8_t size, bool crc) {
    return (host_airtime_us((int)sf, 125u << bandwidth, size) + 999) / 1000;
}

static void receive(uint32_t ms) { activity = LISTENING; }
static bool can_tune(uint32_t hz) { return true; }
static void set_max_size(RadioModems_t modem, uint8_t size) {}
static void set_public(bool on) {}

const struct Radio_s Radio = {
    .Init = init, .GetStatus = status, .SetChannel = set_channel, .Random = entropy, .SetRxConfig = set_rx,
    .SetTxConfig = set_tx, .CheckRfFrequency = can_tune, .TimeOnAir = airtime_ms, .Send = transmit, .Sleep = stop,
    .Standby = stop, .Rx = receive, .SetMaxPayloadLength = set_max_size, .SetPublicNetwork = set_public,
    .GetWakeupTime = wakeup_ms,
};

uint32_t RtcGetMinimumTimeout(void) { return 1; }
uint32_t RtcMs2Tick(TimerTime_t ms) { return ms; }
TimerTime_t RtcTick2Ms(uint32_t ticks) { return ticks; }
uint32_t RtcGetTimerValue(void) { return host.now_ms; }
uint32_t RtcSetTimerContext(void) { return context_ms = host.now_ms; }
uint32_t RtcGetTimerContext(void) { return context_ms; }
uint32_t RtcGetTimerElapsedTime(void) { return host.now_ms - context_ms; }
void RtcStopAlarm(void) { alarm_set = false; }
void RtcProcess(void) {}
void RtcBkupWrite(uint32_t first, uint32_t second) {}
void RtcBkupRead(uint32_t *first, uint32_t *second) { *first = *second = 0; }
TimerTime_t RtcTempCompensation(TimerTime_t period, float celsius) { return period; }

void RtcSetAlarm(uint32_t ticks) {
    alarm_ms = context_ms + ticks;
    alarm_set = true;
}

uint32_t RtcGetCalendarTime(uint16_t *ms) {
    *ms = host.now_ms % 1000;
    return host.now_ms / 1000;
}

void BoardCriticalSectionBegin(uint32_t *mask) {}
void BoardCriticalSectionEnd(uint32_t *mask) {}
void BoardGetUniqueId(uint8_t *id) { memset(id, 1, 8); }
