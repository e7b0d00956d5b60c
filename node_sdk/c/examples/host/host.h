/* What the examples use on a PC in place of a radio, a clock and flash.
 *
 * Each transmission is printed. One line of standard input then gives the downlink, in hex; an
 * empty line, or the end of the input, is silence. Time passes only when somebody waits. */
#ifndef CDLORA_HOST_H
#define CDLORA_HOST_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    uint32_t now_ms, hz;
    int sf, dbm;
    uint8_t downlink[255];
    size_t downlink_size;
} host_t;

extern host_t host;

void host_transmit(const uint8_t *frame, size_t size);
uint32_t host_airtime_us(int sf, unsigned khz, size_t size);
void host_print_hex(const uint8_t *data, size_t size);

/* The file cdlora.state in the working directory. */
size_t host_load(uint8_t *state, size_t most);
void host_store(const uint8_t *state, size_t size);

/* For LoRaMac-node only: sleeps until the radio's or the timer's next interrupt, and runs it. */
void host_sleep_until_interrupt(void);

#ifdef __cplusplus
}
#endif
#endif
