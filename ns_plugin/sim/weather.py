"""How a scenario's world changes during a run."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ns_plugin.sim.scenario import Fade, Jam, Outage, Scenario
from ns_plugin.world.air import Air, scatter

#: The distance over which a moving device's shadowing is forgotten.
SHADOW_LENGTH_M = 200.0

Timed = tuple[float, Callable[[], None]]


def schedule(scenario: Scenario, air: Air, rng: np.random.Generator) -> Iterator[Timed]:
    """Each change to `air` with its time in seconds, in no order."""
    if scenario.flip_at_hours is not None:
        yield scenario.flip_at_hours * 3600, partial(_flip, air)
    outages = [0] * scenario.gateways
    for change in scenario.changes:
        yield change.at_hours * 3600, partial(_apply, air, change, outages, 1)
        if change.for_hours is not None:
            yield (change.at_hours + change.for_hours) * 3600, partial(_apply, air, change, outages, -1)
    if scenario.drift_steps:
        drift = _Drift(scenario, air, rng, scenario.drift_step_s)
        for step in range(1, scenario.drift_steps + 1):
            yield step * scenario.drift_step_s, drift.step


def _flip(air: Air) -> None:
    air.channel_loss_db.reverse()
    air.refresh()


def _apply(air: Air, change: Jam | Fade | Outage, outages: list[int], sign: int) -> None:
    match change:
        case Jam():
            air.noise_dbm[change.channel] += sign * change.noise_db
        case Fade():
            air.extra_loss_db[: round(change.share * len(air.positions))] += sign * change.loss_db
            air.refresh()
        case Outage():
            outages[change.gateway] += sign
            air.offline = {gateway for gateway, count in enumerate(outages) if count}


class _Drift:
    """Slow fading, and devices that walk from one random waypoint to the next."""

    def __init__(self, scenario: Scenario, air: Air, rng: np.random.Generator, step_s: float) -> None:
        self._air, self._rng, self._step_s = air, rng, step_s
        self._stride_m = scenario.speed_m_per_hour * step_s / 3600
        self._goals = scatter(rng, round(scenario.moving_share * scenario.devices), scenario.radius_m)

    def step(self) -> None:
        air, rng, count = self._air, self._rng, len(self._goals)
        way = self._goals - air.positions[:count]
        left = np.maximum(np.abs(way), 1e-9)
        air.positions[:count] += way * np.minimum(self._stride_m / left, 1)
        arrived = left <= self._stride_m
        self._goals[arrived] = scatter(rng, int(arrived.sum()), air.physics.radius_m)
        kept = math.exp(-self._stride_m / SHADOW_LENGTH_M)
        fresh = rng.normal(0, air.physics.shadowing_db, (count, air.physics.gateways))
        air.shadowing_db[:count] = kept * air.shadowing_db[:count] + math.sqrt(1 - kept * kept) * fresh
        air.drift(self._step_s)
