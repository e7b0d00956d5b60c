"""The figures of docs/device/sdk.md: the on-device modes against `centralized`."""

import argparse
import os
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from lyon import lyon
from lyon_csv import convert

from ns_plugin.core.events import Event
from ns_plugin.core.options import Options
from ns_plugin.core.outcome import Outcome
from ns_plugin.sim.fleet import ControlMessage, Fleet
from ns_plugin.sim.policies import POLICIES, sdk
from ns_plugin.sim.results import RunResult, efficiency, pdr
from ns_plugin.sim.run import Job, engine_for, play, simulate
from ns_plugin.sim.scenario import Scenario, built_in, load
from ns_plugin.world.device import Frame

ON_DEVICE = ("bayes-hybrid", "bayes-distributed")
FIELD = [name for name in built_in() if load(name).model == "field"]
#: The flip comes halfway. The learners remember a few thousand uplinks, and 20 hours hold 3,600.
FLIP_RUN_HOURS = 40
#: `dense` is about load, so it keeps that: this many devices, which send more often.
DENSE_DEVICES = 150


class Standalone(sdk.BayesDistributed):
    """`distributed` with no service: the devices have LinkCheck and nothing else."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.nodes[0].config.standalone = True

    def apply(self, index: int, event: Event) -> Outcome:
        return Outcome()


class Itemised(sdk.BayesHybrid):
    """`hybrid`, with each frame's energy put down to its purpose."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self.spent_mj = defaultdict[str, float](float)
        self._seen_mj = [0.0] * len(fleet.devices)

    def after_frame(
        self, index: int, frame: Frame, heard: bool, message: ControlMessage | None
    ) -> ControlMessage | None:
        total_mj, state = self.fleet.devices[index].battery_mj, self.states[index].sdk
        purposes = {
            "control frames": frame.f_port == self.options.control_port,
            "survey frames": state is not None and state.active_survey is not None,
            "frames with a LinkCheck": frame.link_check,
            "frames with a downlink": heard,
        }
        purpose = next((name for name, applies in purposes.items() if applies), "other frames")
        self.spent_mj[purpose] += total_mj - self._seen_mj[index]
        self._seen_mj[index] = total_mj
        return super().after_frame(index, frame, heard, message)


def cut_down(name: str, devices: int) -> Scenario:
    full = load(name)
    if name != "dense" or devices >= full.devices:
        return load(name, devices=min(devices, full.devices))
    share = max(devices, DENSE_DEVICES) / full.devices
    count = round(share * full.devices)
    return load(name, devices=count, interval_s=full.interval_s * share, hours=full.hours * share)


def measure(scenario: Scenario, policy: str, seeds: list[int]) -> tuple[float, float, float]:
    """Delivery, EE and downlinks per 100 uplinks, over all seeds together."""
    results = [simulate(Job(scenario, policy, seed)) for seed in seeds]
    periods = [period for result in results for period in result.periods]
    return pdr(periods), efficiency(periods), fmean(result.figures.downlinks_per_100 for result in results)


def compare(arguments: argparse.Namespace) -> None:
    print(
        "| Network | `centralized` | `hybrid` | `distributed` | Downlinks: stock, `hybrid`, `distributed` |"
    )
    print("|---" * 5 + "|")
    for name in arguments.scenarios:
        if name == "lyon":
            with tempfile.TemporaryDirectory() as temporary:
                recording = Path(arguments.cache or temporary, "lyon.csv")
                if not recording.exists():
                    convert(arguments.data, recording)
                _row(lyon(recording), arguments.lyon_seeds)
        else:
            _row(cut_down(name, arguments.devices), arguments.seeds)


def _row(scenario: Scenario, seeds: list[int]) -> None:
    stock, central, *ours = (measure(scenario, p, seeds) for p in ("chirpstack", "bayes", *ON_DEVICE))
    cells = [f"{central[0]:.1%} / {central[1]:.2f}"]
    cells += [f"{100 * (delivery - central[0]):+.1f} / {ee / central[1]:.2f}" for delivery, ee, _ in ours]
    cells.append(", ".join(f"{each[2]:.1f}" for each in (stock, *ours)))
    print(f"| `{scenario.name}` |", " | ".join(cells), "|", flush=True)


def campus(arguments: argparse.Namespace) -> None:
    """Where the energy goes, and what a device manages with no service."""
    scenario = cut_down("campus", arguments.devices)
    fleet = Fleet(scenario, arguments.seeds[0], Options())
    policy = Itemised(fleet)
    play(fleet, engine_for(fleet, policy))
    for purpose, mj in policy.spent_mj.items():
        print(f"{purpose}: {mj / sum(policy.spent_mj.values()):.1%}")
    delivery, ee, downlinks = measure(scenario, "standalone", arguments.seeds)
    print(f"no service: {delivery:.1%} at {ee:.2f} bits/mJ, {downlinks:.1f} downlinks per 100")


def flip(arguments: argparse.Namespace) -> None:
    """A run has 100 periods, so the flip follows the 50th."""
    scenario = load("paper-flip", hours=FLIP_RUN_HOURS)
    for policy in ON_DEVICE:
        results: list[RunResult] = [simulate(Job(scenario, policy, seed)) for seed in arguments.seeds]
        curve = [fmean(pdr(result.periods[n : n + 1]) for result in results) for n in range(100)]
        before, after = fmean(curve[25:50]), curve[50:]
        low = [n + 1 for n, value in enumerate(after) if value < before - 0.02]
        print(
            f"{policy:18} 10 hours before {before:.3f}  lowest {min(after):.3f}  "
            f"within 2 points for good after {max(low, default=0) * FLIP_RUN_HOURS / 100:.1f} hours  "
            f"hours 10 to 20 after {fmean(after[25:]):.3f}",
            flush=True,
        )


def main() -> None:
    tables = {table.__name__: table for table in (compare, campus, flip)}
    public = Path(os.environ.get("PUBLIC_DATA_DIR", "."), "traces", "lyon")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--scenarios", nargs="+", default=[*FIELD, "lyon"], choices=[*FIELD, "lyon"])
    parser.add_argument("--devices", type=int, default=40, help="the most in a scenario")
    parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22])
    parser.add_argument("--lyon-seeds", type=int, nargs="+", default=range(41, 57))
    parser.add_argument("--data", type=Path, default=public, help="the Lyon data set's folder")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the converted data")
    arguments = parser.parse_args()
    POLICIES["standalone"] = Standalone
    tables[arguments.table](arguments)


if __name__ == "__main__":
    main()
