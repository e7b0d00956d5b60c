"""One run: a scenario, a policy and a seed in; a `RunResult` out."""

import math
import time
from collections import Counter
from collections.abc import Callable
from statistics import fmean

from msgspec import Struct

from ns_plugin.core import Options
from ns_plugin.errors import InputError
from ns_plugin.sim import weather
from ns_plugin.sim.bandit_engine import BanditEngine
from ns_plugin.sim.engine import Engine
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.paper_rules import Variant
from ns_plugin.sim.policies import policy_named
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.sim.policies.on_device import OnDevice
from ns_plugin.sim.results import Period, RunFigures, RunResult, efficiency, pdr
from ns_plugin.sim.round_engine import RoundEngine
from ns_plugin.sim.scenario import Scenario

#: A run is recorded in this many equal slices.
PERIODS = 100

AnyEngine = Engine | BanditEngine | RoundEngine


class Job(Struct, frozen=True):
    scenario: Scenario
    policy: str
    seed: int = 1
    #: For the policies that run the service's core.
    options: Options = Options()
    #: For `best-fixed` and `oracle`: a point of their frontier, in place of `target_pdr`. See `hindsight`.
    energy_price: float = 0.0
    #: For `cdlora paper`: run bandits on devices in `RoundEngine`, under this reading of the paper.
    variant: Variant | None = None


def simulate(job: Job, progress: Callable[[float], None] = lambda done: None) -> RunResult:
    """Run a job. The same job always gives the same figures; `progress` hears the share that is done."""
    started = time.process_time()
    fleet = Fleet(job.scenario, job.seed, job.options, job.energy_price)
    periods = play(fleet, engine_for(fleet, policy_named(job.policy)(fleet), job.variant), progress)
    if not any(fleet.sent):
        raise InputError(
            f"{job.scenario.name}: no frame was sent in {job.scenario.hours:g} hours: raise hours"
        )
    device_pdrs = [arrived / sent for arrived, sent in zip(fleet.delivered, fleet.sent, strict=True) if sent]
    figures = _figures(fleet, periods, device_pdrs)
    cpu_s = time.process_time() - started
    return RunResult(
        job.scenario.name, job.policy, job.seed, figures, sum(fleet.sent), cpu_s, device_pdrs, periods
    )


def engine_for(fleet: Fleet, policy: SimulatedPolicy, variant: Variant | None = None) -> AnyEngine:
    if fleet.ideal and fleet.scenario.gateways == 1 and isinstance(policy, OnDevice):
        return RoundEngine(fleet, policy, variant) if variant else BanditEngine(fleet, policy)
    return Engine(fleet, policy)


def play(
    fleet: Fleet, engine: AnyEngine, progress: Callable[[float], None] = lambda done: None
) -> list[Period]:
    """Advance to the scenario's end, stopping for each change to the links and the end of each period."""
    changes = sorted(weather.schedule(fleet.scenario, fleet.air, fleet.weather_rng), key=lambda c: c[0])[::-1]
    periods: list[Period] = []
    for number in range(1, PERIODS + 1):
        end_hours = fleet.scenario.hours * number / PERIODS
        while changes and changes[-1][0] < end_hours * 3600:
            when, change = changes.pop()
            engine.advance(when)
            change()
        engine.advance(end_hours * 3600)
        periods.append(_close_period(fleet, end_hours, periods))
        progress(number / PERIODS)
    return periods


def _close_period(fleet: Fleet, end_hours: float, earlier: list[Period]) -> Period:
    """What has happened since the `earlier` periods."""
    channels, sfs, powers = Counter[float](), Counter[float](), Counter[float]()
    for (frequency_hz, sf, dbm, _), count in fleet.usage.items():
        channels[frequency_hz] += count
        sfs[sf] += count
        powers[dbm] += count
    fleet.usage.clear()
    radiated, battery = fleet.energy_mj()
    delivered = sum(fleet.delivered) - sum(p.delivered for p in earlier)
    return Period(
        end_hours,
        sum(fleet.sent) - sum(p.frames for p in earlier),
        delivered,
        8 * fleet.scenario.payload_bytes * delivered,
        (radiated if fleet.ideal else battery) - sum(p.energy_mj for p in earlier),
        fleet.downlinks - sum(p.downlinks for p in earlier),
        dict(sfs),
        dict(powers),
        dict(channels),
    )


def _figures(fleet: Fleet, periods: list[Period], device_pdrs: list[float]) -> RunFigures:
    frames, bits = sum(fleet.sent), sum(period.delivered_bits for period in periods)
    radiated, battery = fleet.energy_mj()
    return RunFigures(
        pdr=pdr(periods),
        ee_bits_per_mj=efficiency(periods),
        worst_tenth_pdr=fmean(sorted(device_pdrs)[: math.ceil(len(device_pdrs) / 10)]),
        downlinks_per_100=100 * fleet.downlinks / frames,
        commands_per_100=100 * fleet.commands / frames,
        ee_battery_bits_per_mj=bits / battery,
        ee_radiated_bits_per_mj=bits / radiated,
        transmissions_per_frame=sum(sum(period.sfs.values()) for period in periods) / frames,
    )
