/* A device that a test operates through standard input. Each stack's driver supplies three functions.
 *
 *   console EU868|US915 MODE SUB_BAND [MIN_DBM]
 *   join | send PORT SIZE CONFIRMED | control | wait MS     each answered by "END STATUS" */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cdlora.h"
#include "host.h"

static uint8_t app_key[16] = { 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16 };

static cdlora_t *start(const cdlora_config_t *config, uint8_t sub_band, int min_dbm);
static const char *join(void);
static const char *send(uint8_t port, const uint8_t *payload, uint8_t size, bool confirmed);

int main(int argc, char **argv) {
    bool us915 = !strcmp(argv[1], "US915");
    cdlora_config_t config = CDLORA_CONFIG(us915 ? &cdlora_us915 : &cdlora_eu868, &cdlora_sx1262, 0);
    config.mode = (uint8_t)atoi(argv[2]);
    cdlora_t *node = start(&config, (uint8_t)atoi(argv[3]), argc > 4 ? atoi(argv[4]) : -9);
    if (!node) return 3;

    char line[80];
    while (fgets(line, sizeof line, stdin)) {
        uint8_t payload[255];
        unsigned port, size, confirmed, ms;
        const char *status = "ok";
        if (sscanf(line, "send %u %u %u", &port, &size, &confirmed) == 3) {
            memset(payload, 0xAB, size);
            status = send((uint8_t)port, payload, (uint8_t)size, confirmed);
        } else if (sscanf(line, "wait %u", &ms) == 1) {
            host.now_ms += ms;
        } else if (!strcmp(line, "join\n")) {
            status = join();
        } else if (cdlora_control_frame(node, payload)) {
            status = send(config.port, payload, CDLORA_FRAME_SIZE, false);
        }
        printf("END %s\n", status);
        fflush(stdout);
    }
    return 0;
}
