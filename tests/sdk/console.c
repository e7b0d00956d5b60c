/* The C SDK behind the line protocol of console.py: one call in, one result out. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cdlora.h"

static cdlora_t node;
static cdlora_config_t config;
static cdlora_region_t region;
static cdlora_radio_t radio;
static uint16_t supply[32];

static long long number(void) { return atoll(strtok(NULL, " \n")); }

/* On the heap and of the exact size, so that ASan sees a read past the end. */
static uint8_t *bytes(size_t *size) {
    const char *hex = strtok(NULL, " \n");
    *size = strlen(hex) / 2;
    uint8_t *data = malloc(*size);
    for (size_t i = 0; i < *size; i++) sscanf(hex + 2 * i, "%2hhx", data + i);
    return data;
}

static void print_bytes(const uint8_t *data, size_t size) {
    if (!size) putchar('-');
    for (size_t i = 0; i < size; i++) printf("%02x", data[i]);
}

static void init(void) {
    region.code = number();
    for (int sf = 0; sf < 6; sf++) region.payloads[sf] = number();
    region.max_eirp_dbm = number();
    region.max_power_index = number();
    region.min_channels = number();
    region.dr0_sf = number();
    region.duty_divisor = number();
    config.region = &region;
    config.radio = &radio;
    config.mode = number();
    config.channels = number();
    config.learner = number();
    config.controls = number();
    config.port = number();
    config.min_channels = number();
    config.link_checks_per_100 = number();
    config.standalone = number();
    config.target_pdr_permille = number();
    radio.max_dbm = number();
    radio.listen = number();
    radio.steps = number();
    for (int step = 0; step < radio.steps; step++) supply[step] = number();
    radio.supply = supply;
    printf("%d", cdlora_init(&node, &config) == CDLORA_OK);
}

static void next(void) {
    cdlora_settings_t s;
    size_t size = number();
    uint32_t now_ms = number();
    if (cdlora_next_uplink(&node, size, now_ms, number(), &s) != CDLORA_OK) {
        printf("refused");
        return;
    }
    printf("%d %d %d %d %d ", s.channel_mask, s.adr, s.channel, s.dr, s.sf);
    printf("%d %d %d %d %lu", s.power_index, s.power_dbm, s.nb_trans, s.link_check, (unsigned long)s.wait_ms);
    printf(" %d", s.repeat_mask);
}

static void report(void) {
    cdlora_sent_t sent;
    sent.fcnt = number();
    sent.outcome = number();
    sent.margin_db = number();
    sent.channel = number();
    sent.dr = number();
    printf(cdlora_report(&node, &sent) == CDLORA_OK ? "1" : "refused");
}

/* The library's own tables, in the order that `init` reads them. */
static void tables(void) {
    const cdlora_region_t *regions[] = { &cdlora_eu868, &cdlora_us915,          &cdlora_au915, &cdlora_au915_dwell,
                                         &cdlora_as923, &cdlora_as923_no_dwell, &cdlora_in865, &cdlora_kr920,
                                         &cdlora_eu433, &cdlora_ru864 };
    const cdlora_radio_t *radios[] = { &cdlora_generic, &cdlora_sx1261, &cdlora_sx1262 };
    for (int i = 0; i < 10; i++) {
        const cdlora_region_t *r = regions[i];
        printf("%d ", r->code);
        for (int sf = 0; sf < 6; sf++) printf("%d ", r->payloads[sf]);
        printf("%d %d %d %d %d ", r->max_eirp_dbm, r->max_power_index, r->min_channels, r->dr0_sf, r->duty_divisor);
    }
    for (int i = 0; i < 3; i++) {
        printf("%d %d %d ", radios[i]->max_dbm, radios[i]->listen, radios[i]->steps);
        for (int step = 0; step < radios[i]->steps; step++) printf("%d ", radios[i]->supply[step]);
    }
}

int main(void) {
    char line[2048];
    while (fgets(line, sizeof line, stdin)) {
        const char *call = strtok(line, " \n");
        uint8_t out[CDLORA_STATE_SIZE], *data = NULL;
        size_t size;
        if (!strcmp(call, "init")) {
            init();
        } else if (!strcmp(call, "next")) {
            next();
        } else if (!strcmp(call, "report")) {
            report();
        } else if (!strcmp(call, "tables")) {
            tables();
        } else if (!strcmp(call, "downlink")) {
            uint8_t port = number();
            data = bytes(&size);
            printf("%d", cdlora_handle_downlink(&node, port, data, size));
        } else if (!strcmp(call, "control")) {
            print_bytes(out, cdlora_control_frame(&node, out) ? CDLORA_FRAME_SIZE : 0);
        } else if (!strcmp(call, "channels")) {
            cdlora_set_channels(&node, number());
            putchar('1');
        } else if (!strcmp(call, "joined")) {
            cdlora_joined(&node);
            putchar('1');
        } else if (!strcmp(call, "save")) {
            print_bytes(out, cdlora_save(&node, out));
        } else if (!strcmp(call, "restore")) {
            data = bytes(&size);
            printf("%d", cdlora_restore(&node, data, size) == CDLORA_OK);
        } else {
            cdlora_status_t status;
            cdlora_status(&node, &status);
            printf("%d %d %d %d %d", status.seq, status.mode, status.learner, status.fallback, cdlora_save_due(&node));
        }
        free(data);
        putchar('\n');
        fflush(stdout);
    }
    return 0;
}
