#include "host.h"

#include <stdio.h>

host_t host = { .now_ms = 1000 };

void host_print_hex(const uint8_t *data, size_t size) {
    for (size_t i = 0; i < size; i++) printf("%02x", data[i]);
    putchar('\n');
    fflush(stdout);
}

void host_transmit(const uint8_t *frame, size_t size) {
    char line[2 * sizeof host.downlink + 3];
    printf("TX %lu ms %lu Hz SF%d %d dBm ", (unsigned long)host.now_ms, (unsigned long)host.hz, host.sf, host.dbm);
    host_print_hex(frame, size);
    host.downlink_size = 0;
    if (!fgets(line, sizeof line, stdin)) return;
    while (host.downlink_size < sizeof host.downlink &&
           sscanf(line + 2 * host.downlink_size, "%2hhx", &host.downlink[host.downlink_size]) == 1) {
        host.downlink_size++;
    }
}

uint32_t host_airtime_us(int sf, unsigned khz, size_t size) {
    int bits_per_block = 4 * (sf >= 11 && khz == 125 ? sf - 2 : sf);
    int blocks = (8 * (int)size - 4 * sf + 43 + bits_per_block) / bits_per_block;
    return ((uint32_t)(81 + 20 * blocks) << sf) * 250 / khz;
}

size_t host_load(uint8_t *state, size_t most) {
    FILE *file = fopen("cdlora.state", "rb");
    if (!file) return 0;
    size_t size = fread(state, 1, most, file);
    fclose(file);
    return size;
}

void host_store(const uint8_t *state, size_t size) {
    FILE *file = fopen("cdlora.state", "wb");
    if (!file) return;
    fwrite(state, 1, size, file);
    fclose(file);
}
