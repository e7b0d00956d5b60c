"""`cdlora channels` on the Lyon data with all four channels, and on seeded healthy networks."""

import argparse
import os
import random
import tempfile
from pathlib import Path
from typing import NamedTuple

from ns_plugin.core import Mode, Options
from ns_plugin.sim.engine import EPOCH, Engine
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies.channel_plan import BayesWithChannelPlan
from ns_plugin.sim.results import Period, efficiency, pdr
from ns_plugin.sim.run import Job, play, simulate
from ns_plugin.sim.scenario import Scenario

LYON_JAMMED_HZ = {865_700_000, 866_300_000}
#: A run ends with this many of its hundred periods.
LAST_PERIODS = 40


class HealthyRun(NamedTuple):
    frames: int
    #: Hourly looks: all, those that found a weak channel, and plans that they advised.
    looks: int
    weak: int
    advised: int


def advised_changes(seed: int, most_frames: int) -> HealthyRun:
    """A network of 1 to 1,000 devices with no jam, for up to 3,000 frames each."""
    draw = random.Random(seed)
    devices, interval_s = round(1000 ** draw.random()), draw.choice([300, 600, 900, 3600])
    hours = max(1, round(min(3000, most_frames / devices) * interval_s / 3600))
    scenario = Scenario(
        devices=devices,
        interval_s=interval_s,
        hours=hours,
        payload_bytes=10,
        region=draw.choice(["EU868", "EU868", "EU868", "US915", "US915", "AS923", "IN865"]),
        gateways=draw.choice([1, 1, 1, 2, 4]),
        radius_m=draw.uniform(500, 4000),
        shadowing_db=draw.uniform(2, 8),
        fading_db=draw.uniform(1, 5),
        rayleigh=draw.random() < 0.25,
        slow_fading_db=draw.choice([0, 0, 3]),
        channel_spread_db=draw.choice([0, 0, 1]),
    )
    fleet = Fleet(
        scenario, seed, Options(mode=draw.choice([Mode.CENTRALIZED, Mode.CENTRALIZED, Mode.OBSERVE]))
    )
    if draw.random() < 0.25:  # Some devices never take up the extra channels.
        for device in fleet.devices[: round(devices * draw.random())]:
            device.channels_hz = fleet.channels_hz[:3]
    policy = BayesWithChannelPlan(fleet)
    play(fleet, Engine(fleet, policy))
    return HealthyRun(sum(fleet.sent), policy.looks, policy.weak_looks, len(policy.plans))


def healthy(seeds: range, most_frames: int) -> None:
    runs = {seed: advised_changes(seed, most_frames) for seed in seeds}
    frames, looks, weak, _ = map(sum, zip(*runs.values(), strict=True))
    print(
        f"{len(runs)} healthy networks, {frames:,} frames. A channel was weak at {weak} of {looks:,} looks,"
    )
    print("in the networks", [seed for seed, run in runs.items() if run.weak])
    print("A change was advised in", [seed for seed, run in runs.items() if run.advised])


def on_lyon(recording: Path, seeds: range) -> None:
    from lyon import lyon

    scenario, ends = lyon(recording), {"without": list[Period](), "with": list[Period]()}
    print("| Seed | Both dropped after | PDR without | With | EE without | With |\n" + "|---" * 6 + "|")
    for seed in seeds:
        fleet = Fleet(scenario, seed, Options())
        policy = BayesWithChannelPlan(fleet)
        planned = play(fleet, Engine(fleet, policy))[-LAST_PERIODS:]
        plain = simulate(Job(scenario, "bayes", seed)).periods[-LAST_PERIODS:]
        ends["with"] += planned
        ends["without"] += plain
        is_right = set(fleet.channels_hz) - set(policy.enabled_hz) == LYON_JAMMED_HZ
        found = f"{(policy.plans[-1][0] - EPOCH) / 3600:.0f} h" if is_right else "never"
        print(f"| {seed} | {found} | {_row(plain, planned)} |", flush=True)
    print(f"| All | | {_row(*ends.values())} |")


def _row(plain: list[Period], planned: list[Period]) -> str:
    return f"{pdr(plain):.1%} | {pdr(planned):.1%} | {efficiency(plain):.2f} | {efficiency(planned):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    public = Path(os.environ.get("PUBLIC_DATA_DIR", "."), "traces", "lyon")
    parser.add_argument("part", choices=["lyon", "healthy"])
    parser.add_argument("--data", type=Path, default=public, help="the data set's folder; see lyon_csv.py")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the converted data")
    parser.add_argument("--seeds", type=int, default=8, help="runs on the Lyon data")
    parser.add_argument("--networks", type=int, default=200)
    parser.add_argument("--frames", type=int, default=15_000, help="the most in one healthy network")
    parser.add_argument("--first-seed", type=int, default=1001, help="lower ones were used for tuning")
    arguments = parser.parse_args()
    first = arguments.first_seed
    if arguments.part == "healthy":
        healthy(range(first, first + arguments.networks), arguments.frames)
        return
    from lyon_csv import convert

    with tempfile.TemporaryDirectory() as temporary:
        recording = Path(arguments.cache or temporary, "lyon.csv")
        if not recording.exists():
            recording.parent.mkdir(parents=True, exist_ok=True)
            convert(arguments.data, recording)
        on_lyon(recording, range(first, first + arguments.seeds))


if __name__ == "__main__":
    main()
