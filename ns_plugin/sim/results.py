"""What a run measured."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean

from msgspec import Struct


class Period(Struct, frozen=True):
    """One slice of a run. The three dictionaries count transmissions, repeats included."""

    end_hours: float
    frames: int
    delivered: int
    delivered_bits: int
    #: The model's own measure: radiated in `paper`, battery in `field`.
    energy_mj: float
    downlinks: int
    sfs: dict[float, int]
    powers_dbm: dict[float, int]
    channels_hz: dict[float, int]


def pdr(periods: Sequence[Period]) -> float:
    frames = sum(period.frames for period in periods)
    return sum(period.delivered for period in periods) / frames if frames else math.nan


def efficiency(periods: Sequence[Period]) -> float:
    """Delivered payload bits per mJ."""
    energy = sum(period.energy_mj for period in periods)
    return sum(period.delivered_bits for period in periods) / energy if energy else math.nan


def shares(periods: Sequence[Period], counts: Callable[[Period], dict[float, int]]) -> dict[float, float]:
    """The share of transmissions that used each SF, power or channel."""
    total: Counter[float] = Counter()
    for period in periods:
        total.update(counts(period))
    return {key: count / max(total.total(), 1) for key, count in sorted(total.items())}


class RunFigures(Struct, frozen=True):
    """The headline figures, over a whole run with its learning."""

    pdr: float
    ee_bits_per_mj: float
    #: The mean PDR of the tenth of devices that deliver least.
    worst_tenth_pdr: float
    #: Downlinks of every kind, and those with a LinkADRReq, per 100 application frames.
    downlinks_per_100: float
    commands_per_100: float
    ee_battery_bits_per_mj: float
    ee_radiated_bits_per_mj: float
    transmissions_per_frame: float


class RunResult(Struct, frozen=True):
    scenario: str
    policy: str
    seed: int
    figures: RunFigures
    frames: int
    cpu_s: float
    device_pdrs: list[float]
    periods: list[Period]


def mean_figures(results: Sequence[RunResult]) -> RunFigures:
    return mean_of([result.figures for result in results])


def mean_of(runs: Sequence[RunFigures]) -> RunFigures:
    return RunFigures(*(fmean(getattr(run, name) for run in runs) for name in RunFigures.__struct_fields__))


def timeline(results: Sequence[RunResult]) -> list[list[Period]]:
    """Several seeds' periods, grouped by time. Thin periods are merged, or a plot is all noise."""
    count = len(results[0].periods)
    frames = sum(result.frames for result in results) / count
    width = 1 if frames >= 3000 else 2 if frames >= 1000 else 4
    return [
        [p for r in results for p in r.periods[start : start + width]] for start in range(0, count, width)
    ]


#: The names in the first release.
Figures = RunFigures
Result = RunResult
