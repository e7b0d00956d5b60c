"""Where uplinks are heard."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from grafana.source.parts import (
    FAULTS,
    JOB,
    Column,
    board,
    choice,
    graph,
    in_mhz,
    link_to,
    listing,
    number,
    window,
)

REGION = f'{JOB}, region=~"$region"'
CHOSEN = f'{{{REGION}, gateway=~"$gateway"}}'
HEARD = f"rate(cdlora_channel_uplinks_total{CHOSEN}[$window])"
BY_GATEWAY = f"3600 * sum by (gateway) ({HEARD})"
BY_CHANNEL = f"sum by (frequency_hz) ({HEARD})"
# Each shard judges a gateway by its own devices, so these are not summed.
DEAD = f"max by (gateway, frequency_hz) (cdlora_dead_channel{CHOSEN})"
NOISE = f"avg by (gateway) (cdlora_gateway_noise_dbm{CHOSEN})"
BUDGET = f"avg by (gateway) (cdlora_gateway_budget_used_ratio{CHOSEN})"


def channels() -> Dashboard:
    variables = [
        choice("region", f"cdlora_gateway_devices{{{JOB}}}"),
        choice("gateway", f"cdlora_gateway_devices{{{REGION}}}"),
        window("1h"),
    ]
    known = f"count({BY_GATEWAY})"
    dead_now = f"sum by (gateway, frequency_hz) ({HEARD}) and {DEAD}"
    gateways = listing(
        "Gateways",
        "Quietest first. One that hears fewer channels than its neighbours may have lost some long ago.",
        {"gateway": "Gateway"},
        [
            Column("Uplinks an hour", BY_GATEWAY),
            Column("Best for devices", f"sum by (gateway) (cdlora_gateway_devices{CHOSEN})"),
            Column("Channels heard", f"count by (gateway) (sum by (gateway, frequency_hz) ({HEARD}) > 0)"),
            Column("Noise floor", NOISE, "dBm", 1),
            Column("Command budget used", BUDGET, "percentunit"),
        ],
        span=16,
    )
    panels = [
        number("Gateways heard", "In the window.", f"count({BY_GATEWAY} > 0) or 0 * {known}").span(8),
        number(
            "Gateways quiet",
            "Heard before, but not in the window.",
            f"count({BY_GATEWAY} == 0) or 0 * {known}",
            steps=FAULTS,
        ).span(8),
        number("Dead channels", "Listed below.", f"count({DEAD}) or 0 * {known}", steps=FAULTS).span(8),
        link_to(gateways, "Gateway", "channels", "gateway"),
        listing(
            "Dead channels by gateway",
            "These deliver far less than the gateway's other channels: look for a jammer, or run "
            "`cdlora channels`.",
            {"gateway": "Gateway", "mhz": "MHz"},
            [Column("Uplinks an hour", f"sum by (gateway, mhz) ({in_mhz(f'3600 * ({dead_now})')})")],
            span=8,
            empty="None",
        ),
        graph(
            "Share of receptions by channel",
            "Unmodified devices hop evenly, so a thin band is a channel that loses frames.",
            {"{{mhz}} MHz": in_mhz(f"{BY_CHANNEL} / on () group_left () (sum({HEARD}) > 0)")},
            "percentunit",
            stacked=True,
        ),
        graph(
            "Devices assigned to each channel",
            "CAASI's allocation, over all gateways. Only devices that run the node SDK can follow it.",
            {"{{mhz}} MHz": in_mhz(f"sum by (frequency_hz) (cdlora_assigned_devices{{{REGION}}})")},
            "none",
        ),
        graph(
            "Uplinks an hour", "The ten busiest.", {"{{gateway}}": f"topk(10, {BY_GATEWAY})"}, "short", span=8
        ),
        graph("Noise floor", "The ten noisiest.", {"{{gateway}}": f"topk(10, {NOISE})"}, "dBm", span=8),
        graph(
            "Command budget used",
            "The ten fullest. At 100%, commands through that gateway wait; the setting is gateway_duty.",
            {"{{gateway}}": f"topk(10, {BUDGET})"},
            "percentunit",
            span=8,
        ).min(0),
    ]
    return board("channels", "channels and gateways", "Where uplinks are heard.", variables, panels)
