/* The SDK's API. */
#include "internal.h"

enum { FIRST_REPORT = 64, FIRST_SAVE = 128, SAVE_EVERY = 2048, FIRST_CREDIT = 300 };

cdlora_result_t cdlora_init(cdlora_t *node, const cdlora_config_t *config) {
    cdlora_fill(node, 0, sizeof *node);
    if (!cdlora_configure(node, config)) return CDLORA_BAD_CONFIG;
    cdlora_copy(node->command, cdlora_blank_command, CDLORA_FRAME_SIZE);
    node->command[AT_FLAGS] = config->mode;
    node->credit = config->link_checks_per_100 ? FIRST_CREDIT : 0;
    node->quiet = 1;
    node->last_sf = FREE;
    node->report_at = FIRST_REPORT;
    cdlora_use(node, config->learner);
    cdlora_set_channels(node, UINT16_MAX);
    cdlora_joined(node);
    return CDLORA_OK;
}

void cdlora_status(const cdlora_t *node, cdlora_status_t *status) {
    status->seq = node->command[AT_SEQ];
    status->mode = node->mode;
    status->learner = node->learner_id;
    status->fallback = node->fallback;
}

void cdlora_set_channels(cdlora_t *node, uint16_t mask) {
    mask &= (uint16_t)((2u << (node->config->channels - 1)) - 1);
    if (!mask || mask == node->available) return;
    node->available = mask;
    cdlora_refresh(node);
    cdlora_greet(node);
}

void cdlora_joined(cdlora_t *node) {
    if (node->started && node->learner_id == CDLORA_BAYES) cdlora_widen(&node->learner.bayes, GAIN_VAR);
    cdlora_expect_summaries(node, false);
    cdlora_look_again(node);
    node->unsummarised = 0;
    cdlora_fill(node->history, 0, sizeof node->history);
    node->fcnt = UINT16_MAX;
    node->started = false;
    cdlora_greet(node);
    cdlora_heard(node);
}

static void fill(const cdlora_t *node, unsigned slowest, uint16_t repeat_mask, cdlora_settings_t *settings) {
    unsigned sf = SF_OF(node->choice), level = LEVEL_OF(node->choice);
    cdlora_fill(settings, CDLORA_NONE, sizeof *settings);
    settings->channel_mask = settings->repeat_mask = node->limits.channels;
    settings->adr = level == FREE;
    if (level != FREE && node->config->controls & CDLORA_CHANNELS) {
        settings->channel = (int8_t)CHANNEL_OF(node->choice);
        settings->channel_mask = (uint16_t)(1u << settings->channel);
        if (repeat_mask) settings->repeat_mask = repeat_mask;
    }
    if (level == FREE && node->hand_over) { /* Where the stack's ADR starts from. */
        sf = node->order_dr == FREE ? node->last_sf : cdlora_sf_index(node, node->order_dr);
        if (sf != FREE && sf > slowest) sf = slowest;
        level = node->order_power == FREE ? 0 : cdlora_level(node, node->order_power);
    }
    if (sf != FREE) {
        settings->sf = (int8_t)(sf + 7);
        settings->dr = (int8_t)(node->config->region->dr0_sf - settings->sf);
    }
    if (level != FREE) {
        settings->power_index = (int8_t)(level ? node->first_index + level : 0);
        settings->power_dbm = (int8_t)cdlora_dbm(node, level);
    }
    if (node->mode != CDLORA_CENTRALIZED) settings->nb_trans = (int8_t)COPIES_OF(node->choice);
    if (node->order_nb_trans && (node->mode != CDLORA_CENTRALIZED || node->hand_over)) {
        settings->nb_trans = (int8_t)node->order_nb_trans;
    }
}

cdlora_result_t cdlora_next_uplink(cdlora_t *node, size_t size, uint32_t now_ms, bool control,
                                   cdlora_settings_t *settings) {
    const uint8_t *payloads = node->config->region->payloads;
    bool check = node->mode != CDLORA_CENTRALIZED && cdlora_wants_check(node);
    unsigned fitting = cdlora_sfs_for(node, size + (check && size < payloads[0]));
    if (!fitting) return CDLORA_TOO_LONG;
    unsigned slowest = (unsigned)cdlora_log2(fitting, 0);
    unsigned misses = node->misses;
    uint16_t repeat_mask;
    if (!check && !node->confirmed && misses > FULL_POWER_MISSES && misses < DEAD) misses = FULL_POWER_MISSES;
    bool watched = check || node->served || !node->quiet, sturdy = check && (misses || node->summarised);
    node->choice = (uint16_t)cdlora_choose(node, slowest, misses, watched, sturdy, &repeat_mask);
    fill(node, slowest, repeat_mask, settings);
    settings->link_check = node->link_check = check && size < payloads[SF_OF(node->choice)];
    uint32_t elapsed = now_ms - node->sent_ms;
    settings->wait_ms = now_ms != CDLORA_NO_CLOCK && elapsed < node->off_ms ? node->off_ms - elapsed : 0;
    node->start_ms = now_ms + settings->wait_ms;
    node->size = (uint8_t)size;
    node->nb_trans = settings->nb_trans > 0 ? (uint8_t)settings->nb_trans : 1;
    node->kind = (uint8_t)(control ? cdlora_due(node) : NOTHING);
    node->pending = true;
    return CDLORA_OK;
}

static void learn(cdlora_t *node, unsigned choice, unsigned outcome, int32_t margin_db) {
    if (outcome == CDLORA_DELIVERED) {
        if (margin_db >= 0 && node->learner_id == CDLORA_BAYES) {
            int32_t margin = DB * cdlora_up_to(margin_db, 63);
            if (COPIES_OF(choice) > 1) margin = cdlora_untruncated(node, margin + 128);
            cdlora_bayes_measured(node, CHANNEL_OF(choice), margin - cdlora_bayes_margin(node, choice), 1);
        }
        cdlora_teach(node, choice, true, margin_db >= 0);
    } else if (node->misses < (node->learner_id == CDLORA_BAYES ? (node->confirmed ? SEARCHING : 2) : DEAD)) {
        cdlora_teach(node, choice, false, outcome == CDLORA_LOST);
    }
    if (node->quiet) node->staleness = REPLAN;
}

static void advance(cdlora_t *node, unsigned sf) {
    node->hand_over = node->survey_left;
    if (node->survey_left) {
        node->survey_left--;
    } else if (sf != FREE) {
        node->last_sf = (uint8_t)sf;
    }
    if (++node->uplinks % 32) return;
    cdlora_bayes_forget(node);
    if (node->mode != CDLORA_CENTRALIZED && (node->uplinks == FIRST_SAVE || node->uplinks % SAVE_EVERY == 0)) {
        node->save_due = true;
    }
}

cdlora_result_t cdlora_report(cdlora_t *node, const cdlora_sent_t *sent) {
    const cdlora_config_t *config = node->config;
    unsigned outcome = sent->outcome, entry = 0;
    unsigned channel = CHANNEL_OF(node->choice), sf = SF_OF(node->choice), level = LEVEL_OF(node->choice);
    if (!node->pending || outcome > CDLORA_LOST) return CDLORA_BAD_CALL;
    node->pending = false;
    if (node->started && (uint16_t)(sent->fcnt - node->fcnt) > 1024) cdlora_joined(node);
    if (sent->dr >= 0) sf = cdlora_sf_index(node, sent->dr);
    bool told = config->controls & CDLORA_CHANNELS && (node->nb_trans == 1 || outcome == CDLORA_DELIVERED);
    if (told && (unsigned)sent->channel < config->channels) channel = (unsigned)sent->channel;
    if (node->start_ms != CDLORA_NO_CLOCK && sf != FREE) {
        node->sent_ms = node->start_ms;
        node->off_ms = cdlora_airtime_ms(sf, node->size + node->link_check) * node->nb_trans * config->region->duty_divisor;
    }
    if (outcome == CDLORA_UNKNOWN && node->link_check) outcome = CDLORA_UNANSWERED;
    if (!node->link_check) node->confirmed = outcome > CDLORA_HEARD;
    if (node->kind == NOTHING) {
        int32_t usual = (int32_t)node->usual_size, size = node->size << 4;
        node->usual_size = (uint32_t)(usual ? usual + ((size - usual) >> 3) : size);
    }
    cdlora_outbox_sent(node, node->kind);
    if (sf != FREE && level != FREE) {
        entry = CHOICE(channel, sf, level) | KNOWN | (outcome <= CDLORA_HEARD ? OPEN : 0);
        entry |= COPIES(node->nb_trans < MOST_COPIES ? node->nb_trans : MOST_COPIES);
        node->round |= (uint16_t)(1u << channel);
        if (cdlora_count(node->round) >= node->min_channels) node->round = 0;
        cdlora_spent(node, entry, outcome == CDLORA_HEARD || outcome == CDLORA_DELIVERED ? 1 : node->nb_trans);
        if (outcome > CDLORA_HEARD) learn(node, entry, outcome, sent->margin_db);
    }
    cdlora_history_add(node, sent->fcnt, entry);
    advance(node, sf);
    if (node->kind == ANSWER && !node->refused && !node->fallback) {
        node->survey_left = (uint8_t)((node->command[AT_SURVEY] & 15u) * cdlora_count(node->available));
    }
    cdlora_watch(node, outcome);
    return CDLORA_OK;
}

bool cdlora_handle_downlink(cdlora_t *node, uint8_t port, const uint8_t *payload, size_t size) {
    cdlora_heard(node);
    if (port != node->config->port) return false;
    if (size && payload[0] >> 4 != COMMAND >> 4) {
        cdlora_greet(node); /* Hello tells the service which version to speak. */
    } else if (size == CDLORA_FRAME_SIZE && cdlora_is_command(payload)) {
        cdlora_obey(node, payload);
    } else if (size == CDLORA_FRAME_SIZE && ((payload[0] == FEEDBACK && cdlora_history_teach(node, payload)) ||
                                             (payload[0] == SUMMARY && cdlora_summary_teach(node, payload)))) {
        cdlora_served(node);
        cdlora_expect_summaries(node, payload[0] == SUMMARY);
    }
    return true;
}
