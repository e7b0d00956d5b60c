"""The figures of docs/run/modes.md: `python benchmarks/modes.py campus|flip|others [SEED...]`."""

import sys
from statistics import fmean

from ns_plugin.core.events import Event
from ns_plugin.core.outcome import Outcome
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies import POLICIES, sdk
from ns_plugin.sim.results import Result, mean_figures, pdr
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import Scenario, load

ON_DEVICE = ("bayes-hybrid", "bayes-distributed")
#: The flip comes halfway. The learners remember a few thousand uplinks, and 20 hours hold 3,600.
FLIP_RUN_HOURS = 40
#: The other scenarios are cut to this many devices, which send more often, so that the load stays.
FEW_DEVICES = 60


class Standalone(sdk.BayesDistributed):
    """`distributed` with no service: the devices have LinkCheck and nothing else."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.nodes[0].config.standalone = True

    def apply(self, index: int, event: Event) -> Outcome:
        return Outcome()


def runs(scenario: Scenario, policy: str, seeds: list[int]) -> list[Result]:
    return [simulate(Job(scenario, policy, seed)) for seed in seeds]


def show(scenario: Scenario, policy: str, seeds: list[int]) -> None:
    mean = mean_figures(runs(scenario, policy, seeds))
    print(
        f"{scenario.name:12} {policy:18} PDR {mean.pdr:.4f}  bits/mJ {mean.ee_bits_per_mj:5.2f}  "
        f"worst tenth {mean.worst_tenth_pdr:.3f}  downlinks per 100 {mean.downlinks_per_100:.2f}",
        flush=True,
    )


def campus(seeds: list[int]) -> None:
    for policy in (*ON_DEVICE, "standalone"):
        show(load("campus"), policy, seeds)


def others(seeds: list[int]) -> None:
    for name in ("quiet", "dense", "fading", "wide", "jammed", "us915"):
        full = load(name)
        share = FEW_DEVICES / full.devices
        scenario = load(
            name, devices=FEW_DEVICES, interval_s=full.interval_s * share, hours=full.hours * share
        )
        for policy in ("chirpstack", "bayes", *ON_DEVICE):
            show(scenario, policy, seeds)


def flip(seeds: list[int]) -> None:
    """A run has 100 periods, so the flip follows the 50th."""
    for policy in ON_DEVICE:
        results = runs(load("paper-flip", hours=FLIP_RUN_HOURS), policy, seeds)
        curve = [fmean(pdr(result.periods[n : n + 1]) for result in results) for n in range(100)]
        before, after = fmean(curve[25:50]), curve[50:]
        low = [n + 1 for n, value in enumerate(after) if value < before - 0.02]
        print(
            f"{policy:18} 10 hours before {before:.3f}  lowest {min(after):.3f}  "
            f"within 2 points for good after {max(low, default=0) * FLIP_RUN_HOURS / 100:.1f} hours  "
            f"hours 10 to 20 after {fmean(after[25:]):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    POLICIES["standalone"] = Standalone
    tables = {table.__name__: table for table in (campus, flip, others)}
    if len(sys.argv) < 2 or sys.argv[1] not in tables or not all(map(str.isdecimal, sys.argv[2:])):
        sys.exit(__doc__)
    tables[sys.argv[1]]([int(seed) for seed in sys.argv[2:]] or [2, 3, 4])
