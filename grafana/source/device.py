"""One of the devices that have series of their own."""

from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.models.common import LineInterpolation

from grafana.source.parts import DELIVERY, JOB, Column, board, choice, graph, listing, number, window

DEVICE = f'{{{JOB}, dev_eui="$dev_eui"}}'
ONLY_SOME = (
    "Only the worst devices have series. To keep one here, give it the tag cdlora.watch = true; "
    "`cdlora device EUI` explains any device."
)


def figure(name: str) -> str:
    return f"max(cdlora_device_{name}{DEVICE})"


def total(name: str) -> str:
    return f"sum(increase(cdlora_device_{name}_total{DEVICE}[$window]))"


def device() -> Dashboard:
    variables = [choice("dev_eui", f"cdlora_device_info{{{JOB}}}", title="DevEUI", many=False), window("6h")]
    labels = {
        name: name.capitalize() for name in ("name", "application", "region", "mode", "policy", "status")
    }
    labels["gateway"] = "Best gateway"
    identity = f"max by ({', '.join(labels)}) (cdlora_device_info{DEVICE})"
    steps = (
        graph(title, text, {title: figure(name)}, unit, span=8).decimals(0)
        for title, text, name, unit in (
            ("Spreading factor", "Of its last uplink.", "spreading_factor", "none"),
            ("Power", "Unknown in the modes in which the device chooses it.", "power_dbm", "dBm"),
            ("Copies", "NbTrans: how often it sends each frame.", "nb_trans", "none"),
        )
    )
    panels = [
        listing(
            "Device",
            ONLY_SOME,
            labels,
            [Column("Last heard", f"{identity} * on () group_left () {figure('silence_seconds')}", "s")],
            span=20,
            height=4,
        ),
        number(
            "Recent delivery",
            "Over about its last hundred frames.",
            figure("recent_pdr"),
            "percentunit",
            decimals=1,
            steps=DELIVERY,
        ),
        graph(
            "Delivery",
            "Measured over about a hundred frames, and predicted for its setting from the link estimate.",
            {"measured": figure("recent_pdr"), "predicted": figure("predicted_pdr")},
            "percentunit",
        ),
        graph(
            "Link",
            "Its mean SNR above what its setting needs, and the SNR's standard deviation. "
            "Frames go missing when the margin is less than about twice the fading.",
            {"margin": figure("margin_db"), "fading": figure("fading_db")},
            "dB",
        ),
        *(panel.line_interpolation(LineInterpolation.STEP_AFTER) for panel in steps),
        graph(
            "Frames in the window",
            "A loss shows only once a later frame arrives.",
            {"received": total("received_frames"), "lost": total("lost_frames")},
            "short",
            stacked=True,
        ),
        graph(
            "Bits per battery mJ",
            "Payload delivered for the energy that its radio used.",
            {"bits per mJ": f"{total('payload_bits')} / ({total('battery_millijoules')} > 0)"},
            "none",
        ),
    ]
    return board("device", "one device", ONLY_SOME, variables, panels)
