"""A baseline's frontier of delivery against energy, from which to read its EE at any delivery."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ns_plugin.sim.hindsight.planner import PRICES
from ns_plugin.sim.hindsight.recorded import RecordedPlanner


class FrontierPoint(NamedTuple):
    pdr: float
    ee_bits_per_mj: float


def ee_at(points: Iterable[FrontierPoint], pdr: float) -> float:
    """The best EE at this delivery that mixing two of the points gives. Beyond them, the nearest one's."""
    costs = [(p.pdr, p.pdr / p.ee_bits_per_mj) for p in points if p.pdr]
    if not costs:
        return float("nan")
    pdr = min(pdr, max(costs)[0])
    enough = [(high, dear) for high, dear in costs if high >= pdr]
    mixes = [
        cheap + (dear - cheap) * (pdr - low) / (high - low)
        for low, cheap in costs
        if low < pdr
        for high, dear in enough
    ]
    return max([high / dear for high, dear in enough] + [pdr / cost for cost in mixes])


def points_around(run: Callable[[float], FrontierPoint], pdr: float) -> list[FrontierPoint]:
    """Bisect `PRICES` for the two between which a baseline delivers `pdr`. `run` simulates one price."""
    low, high, points = -1, len(PRICES), []
    while high - low > 1:
        middle = (low + high) // 2
        points.append(run(PRICES[middle]))
        low, high = (middle, high) if points[-1].pdr >= pdr else (low, middle)
    return points


def recorded_frontier(planner: RecordedPlanner, payload_bytes: int) -> list[FrontierPoint]:
    """The whole frontier of the best fixed settings on a recording, as expected values with no simulation."""
    points = set()
    for price in np.geomspace(PRICES[0] / 100, PRICES[-1], 600):
        pdr = planner.plan(price)
        energy_mj = float(planner.energy_mj.ravel()[planner.choice].mean())
        points.add(FrontierPoint(pdr, 8 * payload_bytes * pdr / energy_mj))
    return sorted(points)
