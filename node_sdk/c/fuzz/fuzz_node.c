/* A libFuzzer target. The input picks a device, then a series of calls with hostile downlinks and
 * saved states among them. Whatever comes, every uplink must stay legal.
 *
 * Buffers are allocated at their exact size, so that ASan sees a read past the end. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../src/internal.h"

#define CHECK(holds) ((holds) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #holds), abort()))
#define COUNT(array) (sizeof(array) / sizeof *(array))

static const cdlora_region_t *const regions[] = { &cdlora_eu868, &cdlora_us915, &cdlora_au915, &cdlora_as923,
                                                  &cdlora_in865, &cdlora_kr920, &cdlora_eu433 };
static const cdlora_radio_t *const radios[] = { &cdlora_generic, &cdlora_sx1261, &cdlora_sx1262 };

static const uint8_t *next, *end;
static cdlora_config_t config;
static cdlora_t node;
static uint32_t fcnt, now_ms;

unsigned long fuzz_commands_obeyed, fuzz_states_restored, fuzz_states_refused;

static uint8_t byte(void) { return next < end ? *next++ : 0; }

static uint8_t *copy(const uint8_t *data, size_t size) {
    uint8_t *exact = malloc(size);
    return size ? memcpy(exact, data, size) : exact;
}

static void uplink(uint8_t how) {
    const cdlora_region_t *region = config.region;
    uint8_t frame[CDLORA_FRAME_SIZE];
    bool control = cdlora_control_frame(&node, frame);
    size_t size = control ? sizeof frame : how & 1 ? byte() : 10;
    cdlora_settings_t settings;
    now_ms += 60000;
    if (cdlora_next_uplink(&node, size, now_ms, control, &settings) != CDLORA_OK) {
        CHECK(size > region->payloads[0]);
        return;
    }
    CHECK(settings.channel_mask && !(settings.channel_mask >> config.channels));
    CHECK(settings.power_index <= region->max_power_index && settings.nb_trans <= 15);
    CHECK(settings.power_index == CDLORA_NONE || settings.power_dbm <= region->max_eirp_dbm);
    if (settings.sf != CDLORA_NONE) {
        CHECK(settings.sf >= 7 && settings.sf <= 12 && region->payloads[settings.sf - 7]);
        CHECK(size + settings.link_check <= region->payloads[settings.sf - 7]);
    }
    cdlora_sent_t sent = { fcnt++, (uint8_t)((how >> 2) % 5), CDLORA_NONE, CDLORA_NONE, CDLORA_NONE };
    if (how & 2) {
        sent.channel = (int8_t)byte();
        sent.dr = (int8_t)byte();
        sent.margin_db = byte();
    }
    CHECK(cdlora_report(&node, &sent) == CDLORA_OK);
}

static void downlink(const uint8_t *data, size_t size) {
    cdlora_status_t before, after;
    uint8_t *payload = copy(data, size);
    cdlora_status(&node, &before);
    CHECK(cdlora_handle_downlink(&node, config.port, payload, size));
    cdlora_status(&node, &after);
    if (after.seq != before.seq || after.mode != before.mode) {
        CHECK(size == CDLORA_FRAME_SIZE && data[0] == COMMAND && after.seq == data[AT_SEQ]);
        fuzz_commands_obeyed++;
    }
    free(payload);
}

static void any_bytes(void) {
    uint8_t data[255];
    size_t size = byte() % 24;
    for (size_t i = 0; i < size; i++) data[i] = byte();
    downlink(data, size);
}

/* Random bytes are seldom obeyed, so this starts from a Command that asks for nothing. */
static void command(void) {
    uint8_t frame[] = { COMMAND, 0, 0, 0, 0, 0, 0xFF, 0, NO_SNR, 0, 0xF0 };
    frame[AT_SEQ] = byte();
    frame[AT_FLAGS] = byte();
    for (unsigned n = byte() % 5; n; n--) {
        unsigned at = AT_CHANNELS + byte() % 8;
        frame[at] = byte();
    }
    downlink(frame, sizeof frame);
}

static void feedback(void) {
    uint8_t frame[CDLORA_FRAME_SIZE] = { FEEDBACK };
    for (size_t i = 1; i < sizeof frame; i++) frame[i] = byte();
    if (frame[1] & 1) cdlora_put(frame + 1, ((fcnt - frame[2] % 48) & 0x7FF) | 31u << 11, 2);
    downlink(frame, sizeof frame);
}

/* Reboots into saved state: as it was, damaged, or damaged and then given a right checksum. */
static void reboot(void) {
    uint8_t state[CDLORA_STATE_SIZE], saved[CDLORA_STATE_SIZE];
    size_t whole = cdlora_save(&node, saved), size = whole;
    unsigned how = byte();
    memcpy(state, saved, whole);
    for (unsigned n = how & 3; n; n--) {
        size_t at = byte() % whole;
        state[at] = byte();
    }
    bool forged = how & 4;
    if (forged) cdlora_put(state + whole - 4, cdlora_crc32(state, whole - 4), 4);
    if (how >> 3 == 1) size = byte() % whole;
    bool intact = size == whole && !memcmp(state, saved, whole);

    cdlora_t fresh;
    uint8_t *exact = copy(state, size);
    CHECK(cdlora_init(&node, &config) == CDLORA_OK);
    memcpy(&fresh, &node, sizeof node);
    if (cdlora_restore(&node, exact, size) == CDLORA_OK) {
        CHECK(intact || forged);
        fuzz_states_restored++;
    } else {
        CHECK(!intact && !memcmp(&fresh, &node, sizeof node));
        fuzz_states_refused++;
    }
    free(exact);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    next = data;
    end = data + size;
    config = (cdlora_config_t)CDLORA_CONFIG(NULL, NULL, CDLORA_CENTRALIZED);
    config.region = regions[byte() % COUNT(regions)];
    config.radio = radios[byte() % COUNT(radios)];
    config.mode = byte() % 3;
    config.learner = 1 + byte() % 2;
    config.channels = 1 + byte() % CDLORA_MAX_CHANNELS;
    config.controls = byte() & 1 ? CDLORA_EVERYTHING : byte() & CDLORA_EVERYTHING;
    fcnt = 0xFFC0;
    now_ms = 0xFFF00000;
    if (cdlora_init(&node, &config) != CDLORA_OK) return 0;
    while (next < end) {
        switch (byte() % 16) {
        case 0: any_bytes(); break;
        case 1: case 2: command(); break;
        case 3: case 4: feedback(); break;
        case 5: reboot(); break;
        case 6: cdlora_set_channels(&node, byte()); break;
        case 7: fcnt += byte() * 8u; break;
        case 8:
            for (unsigned how = byte() & ~3u, n = byte() % 48; n; n--) uplink((uint8_t)how);
            break;
        default: uplink(byte());
        }
    }
    return 0;
}
