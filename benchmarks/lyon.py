"""Policies on the Lyon data, beside the best fixed settings at the same delivery."""

import argparse
import os
import tempfile
from pathlib import Path
from statistics import fmean

from lyon_csv import convert
from lyon_plot import LOOKS, Panel, draw

from ns_plugin.core.options import Options
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.hindsight.frontier import FrontierPoint, ee_at, recorded_frontier
from ns_plugin.sim.hindsight.recorded import RecordedPlanner
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.sim.results import efficiency, pdr
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import Scenario, vary

CHANNELS_MHZ = {"all four": (), "two clean": (865.9, 866.1)}


def lyon(recording: Path, channels_mhz: tuple[float, ...] = (), interval_s: float = 900) -> Scenario:
    """The four devices for the twelve days."""
    base = Scenario(name="lyon", devices=4, interval_s=interval_s, hours=280, payload_bytes=20)
    return vary(base, model="recorded", recording=str(recording), channels_mhz=channels_mhz)


def report(recording: Path, arguments: argparse.Namespace) -> None:
    options = Options(target_pdr=arguments.target_pdr)
    print("| Channels | Policy | PDR | EE | Best fixed EE | Share | Downlinks per 100 | PDR by device |")
    print("|---" * 8 + "|")
    panels: dict[str, Panel] = {}
    for label, channels_mhz in CHANNELS_MHZ.items():
        scenario = lyon(recording, channels_mhz, arguments.interval_s)
        planner = RecordedPlanner(Fleet(scenario, 1, options), read_recording(recording))
        frontier = recorded_frontier(planner, scenario.payload_bytes)
        points: dict[str, FrontierPoint] = {}
        panels[label] = frontier, points
        for policy in arguments.policies:
            drops_channels = policy == "bayes-channels"
            if drops_channels and channels_mhz:
                continue
            results = [simulate(Job(scenario, policy, seed, options)) for seed in arguments.seeds]
            periods = [period for result in results for period in result.periods]
            delivery, ee = points[policy] = FrontierPoint(pdr(periods), efficiency(periods))
            best = ee_at(frontier, delivery)
            downlinks = fmean(result.figures.downlinks_per_100 for result in results)
            devices = " ".join(f"{fmean(d):.0%}" for d in zip(*(r.device_pdrs for r in results), strict=True))
            share = " | " if drops_channels else f"{best:.2f} | {ee / best:.1%}"  # They use every channel.
            figures = f"{delivery:.1%} | {ee:.2f} | {share} | {downlinks:.1f}"
            print(f"| {label} | `{policy}` | {figures} | {devices} |", flush=True)
        if arguments.frontier:
            print(f"| {label} | frontier |", ", ".join(f"{p:.1%} at {ee:.2f}" for p, ee in frontier), "|")
    if arguments.plot:
        draw(panels, arguments.plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    public = Path(os.environ.get("PUBLIC_DATA_DIR", "."), "traces", "lyon")
    parser.add_argument("--data", type=Path, default=public, help="the data set's folder; see lyon_csv.py")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1001, 1041))
    parser.add_argument("--policies", nargs="+", default=list(LOOKS))
    parser.add_argument("--target-pdr", type=float, default=Options().target_pdr)
    parser.add_argument("--interval-s", type=float, default=900)
    parser.add_argument("--frontier", action="store_true", help="also print the baseline's frontier")
    parser.add_argument("--plot", type=Path, help="also draw the table, as an .svg or .png file")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the converted data")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        recording = Path(arguments.cache or temporary, "lyon.csv")
        if not recording.exists():
            recording.parent.mkdir(parents=True, exist_ok=True)
            convert(arguments.data, recording)
        report(recording, arguments)


if __name__ == "__main__":
    main()
