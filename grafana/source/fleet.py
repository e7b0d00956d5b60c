"""How the whole fleet does, and what steering has changed."""

from typing import Any

from grafana_foundation_sdk.builders.dashboard import Dashboard

from grafana.source.parts import (
    DELIVERY,
    FAULTS,
    JOB,
    Column,
    board,
    choice,
    graph,
    link_to,
    listing,
    number,
    window,
)
from ns_plugin.core import state

FLEET = f'{JOB}, application=~"$application", region=~"$region"'
STEERED, TROUBLE = (f'status=~"{"|".join(sorted(each))}"' for each in (state.STEERED, state.TROUBLE))
STOCK = 'mode="observe"'
#: The two groups of a trial. `mode="observe"` also holds every frame from before it.
IN_TRIAL, BY_GROUP = 'group!=""', "trial, group"
NO_TRIAL = "No trial: start one with cdlora mode centralized --all --percent 50"
ACTIVE = 'status!="retired"'
SENT = 'result=~"received|lost"'
NOT_COMPARABLE = "Modes differ in their devices and their hours, so only a trial can show a gain."
CONTROL_CAVEAT = (
    "A control device whose power was lowered before cdlora started is taken to be at full power, which "
    "flatters cdlora: `cdlora trial` allows for that, and gives the uncertainty."
)


def gauge(name: str, *matchers: str, by: str = "") -> str:
    return _sum(_series(name, *matchers), by)


def total(name: str, *matchers: str, by: str = "", over: str = "$window") -> str:
    return _sum(f"increase({_series(f'{name}_total', *matchers)}[{over}])", by)


def _series(name: str, *matchers: str) -> str:
    return f"cdlora_{name}{{{', '.join((FLEET, *matchers))}}}"


def _sum(query: str, by: str) -> str:
    return f"sum by ({by}) ({query})" if by else f"sum({query})"


def pdr(*matchers: str, **how: str) -> str:
    received = total("frames", 'result="received"', *matchers, **how)
    return f"{received} / ({total('frames', SENT, *matchers, **how)} > 0)"


def efficiency(kind: str, *matchers: str, **how: str) -> str:
    energy = total("energy_millijoules", f'kind="{kind}"', *matchers, **how)
    return f"{total('payload_bits', *matchers, **how)} / ({energy} > 0)"


def per_100_uplinks(name: str, by: str) -> str:
    return f"100 * {total(name, by=by)} / on () group_left () ({total('frames', SENT)} > 0)"


def share(name: str, by: str) -> str:
    return f"{total(name, by=by)} / on () group_left () ({total(name)} > 0)"


def fleet() -> Dashboard:
    variables = [choice(label, f"cdlora_frames_total{{{JOB}}}") for label in ("application", "region")]
    panels = [*_headlines(), *_results(), *_settings(), _worst_devices()]
    return board(
        "fleet", "fleet", "Delivery, energy and what is steered.", [*variables, window("1h")], panels
    )


def _headlines() -> list[Any]:
    return [
        number(
            "Delivery",
            "Frames received over frames sent, in the time range.",
            pdr(over="$__range"),
            "percentunit",
            decimals=1,
            steps=DELIVERY,
        ),
        number(
            "Bits per mJ",
            "Payload delivered for each millijoule of battery, in the time range.",
            efficiency("battery", over="$__range"),
            decimals=2,
        ),
        number(
            "Steered", "Devices whose setting cdlora or its SDK chooses.", _or_zero(gauge("devices", STEERED))
        ),
        number("Observed", "Devices left to stock ADR.", _or_zero(gauge("devices", STOCK, ACTIVE))),
        number("Silent", "Devices that have missed five uplinks.", gauge("silent_devices"), steps=FAULTS),
        number(
            "Cannot be steered",
            "Devices that are locked out or do not answer. `cdlora device EUI` says why.",
            _or_zero(gauge("devices", TROUBLE)),
            steps=FAULTS,
        ),
    ]


def _or_zero(query: str) -> str:
    """Zero while the service is there, and no data while it is not."""
    return f"{query} or 0 * {gauge('devices')}"


def _results() -> list[Any]:
    by_mode = {"by": "mode, policy", "over": "$__range"}
    downlinks = f"100 * {total('downlinks', **by_mode)} / ({total('frames', SENT, **by_mode)} > 0)"
    return [
        graph(
            "Delivery by mode",
            "Frames lost to a gateway's outage are left out.",
            {"{{mode}}": pdr(by="mode")},
            "percentunit",
        ),
        graph(
            "Bits per battery mJ by mode",
            NOT_COMPARABLE,
            {"{{mode}}": efficiency("battery", by="mode")},
            "none",
        ),
        graph(
            "Delivery: steered against control",
            "The two groups of each trial. Frames lost to a gateway's outage are left out.",
            {"{{group}}, {{trial}}": pdr(IN_TRIAL, by=BY_GROUP)},
            "percentunit",
        ).no_value(NO_TRIAL),
        graph(
            "Bits per battery mJ: steered against control",
            CONTROL_CAVEAT,
            {"{{group}}, {{trial}}": efficiency("battery", IN_TRIAL, by=BY_GROUP)},
            "none",
        ).no_value(NO_TRIAL),
        listing(
            "Modes side by side",
            "Over the time range. " + NOT_COMPARABLE,
            {"mode": "Mode", "policy": "Policy"},
            [
                Column("Delivery", pdr(**by_mode), "percentunit", 1),
                Column("Bits per battery mJ", efficiency("battery", **by_mode), decimals=2),
                Column("Bits per radiated mJ", efficiency("radiated", **by_mode), decimals=1),
                Column("Downlinks per 100", downlinks, decimals=1),
                Column("Devices", gauge("devices", ACTIVE, by="mode, policy")),
            ],
            height=7,
        ),
        graph(
            "Devices by mode",
            "The mode in force. A device that runs the node SDK is switching until it confirms.",
            {"{{mode}}": gauge("devices", ACTIVE, by="mode"), "switching": gauge("switching_devices")},
            "none",
        ),
        graph(
            "Devices by status",
            "Whether each is steered, and if not, why.",
            {"{{status}}": gauge("devices", by="status")},
            "none",
            stacked=True,
        ),
        graph(
            "Devices by delivery",
            "Each over about its last hundred frames. An average hides the few that lose most.",
            {"{{band}}%": gauge("devices_by_pdr", by="band"), "silent": gauge("silent_devices")},
            "none",
            stacked=True,
        ),
        graph(
            "Devices with loss that no setting cures",
            "Neither repeats nor a stronger signal bring their frames back. Check the gateway's backhaul.",
            {"{{application}}": gauge("incurable_loss_devices", by="application")},
            "none",
            stacked=True,
        ),
    ]


def _settings() -> list[Any]:
    return [
        graph(
            "Spreading factors",
            "The share of uplinks at each.",
            {"SF{{sf}}": share("sf_uplinks", "sf")},
            "percentunit",
            stacked=True,
        ),
        graph(
            "Transmit power",
            "The share of uplinks at each, as far as the commands that devices accepted tell.",
            {"{{dbm}} dBm": share("power_uplinks", "dbm")},
            "percentunit",
            stacked=True,
        ),
        graph(
            "Downlinks per 100 uplinks",
            "All downlinks: cdlora's, stock ADR's and the applications'.",
            {"{{kind}}": per_100_uplinks("downlinks", "kind")},
            "none",
            span=8,
            stacked=True,
        ),
        graph(
            "Commands per 100 uplinks",
            "Each of cdlora's commands counts once in every state that it enters.",
            {"{{outcome}}": per_100_uplinks("commands", "outcome")},
            "none",
            span=8,
        ),
        graph(
            "Node SDK frames per 100 uplinks",
            "Control frames to and from devices that run the node SDK.",
            {"{{kind}}": per_100_uplinks("control_frames", "kind")},
            "none",
            span=8,
        ).no_value("No device runs the node SDK"),
    ]


def _worst_devices() -> Any:
    labels = {
        "dev_eui": "DevEUI",
        "name": "Name",
        "application": "Application",
        "mode": "Mode",
        "status": "Status",
    }
    chosen = f"max by ({', '.join(labels)}) ({_series('device_info')})"

    def figure(name: str) -> str:
        return f"{chosen} * on (dev_eui) group_left () max by (dev_eui) (cdlora_device_{name}{{{JOB}}})"

    panel = listing(
        "Worst and watched devices",
        "Only these have series of their own. To add one, give it the tag cdlora.watch = true.",
        labels,
        [
            Column("Recent delivery", figure("recent_pdr"), "percentunit", 1),
            Column("Unexplained loss", figure("unexplained_loss"), "percentunit", 1),
            Column("Last heard", figure("silence_seconds"), "s"),
            Column("SF", figure("spreading_factor")),
            Column("Power", figure("power_dbm"), "dBm"),
            Column("Margin", figure("margin_db"), "dB", 1),
        ],
        height=12,
    )
    return link_to(panel, "DevEUI", "device", "dev_eui")
