"""How each copy of the network did, by its devices' own counts."""

import math
import statistics
from collections.abc import Iterable
from typing import Any

from ns_plugin.core import Mode
from ns_plugin.demo.stage import PERIOD_S, Stage
from ns_plugin.virtual.network import Network, Totals, totals


def second_half(stage: Stage, mode: Mode) -> Totals:
    history = stage.history[mode]
    return history[-1].since(history[stage.rounds // 2])


def worst_tenth_pdr(network: Network) -> float:
    """The mean delivery of the tenth of the joined devices that deliver least."""
    ratios = sorted(device.delivered / device.mac.frames for device in network.devices if device.mac.frames)
    return statistics.fmean(ratios[: math.ceil(len(ratios) / 10)]) if ratios else 0.0


def downlinks_per_100(run: Totals) -> float:
    return 100 * run.downlinks / run.frames if run.frames else 0.0


def simulated_hours(stage: Stage) -> float:
    return stage.rounds * PERIOD_S / 3600


async def summary(stage: Stage) -> dict[str, Any]:
    """The top-level figures are those of all steered copies together; `stock` is the copy to compare with."""
    steered = [network for mode, network in stage.networks.items() if mode is not Mode.OBSERVE]
    by_mode = {
        mode.value: {
            **_figures(network.totals()),
            "worst_tenth_pdr": worst_tenth_pdr(network),
            "second_half": _figures(second_half(stage, mode)),
        }
        for mode, network in stage.networks.items()
    }
    return {
        **_figures(_together(steered)),
        "modes": await stage.modes(),
        "stock": by_mode[Mode.OBSERVE],
        "by_mode": by_mode,
        "rounds": stage.rounds,
        "simulated_hours": simulated_hours(stage),
        "seed": stage.layout.seed,
    }


def _together(networks: Iterable[Network]) -> Totals:
    return totals(device for network in networks for device in network.devices)


def _figures(run: Totals) -> dict[str, float]:
    return {
        "uplinks": run.frames,
        "link_adr_req": run.link_adr_req,
        "link_adr_ans": run.link_adr_ans,
        "pdr": run.pdr,
        "ee_bits_per_mj": run.ee_bits_per_mj,
        "downlinks_per_100": downlinks_per_100(run),
    }
