"""`bayes` on the `field` scenarios, beside stock ADR and an oracle that knows every link."""

import argparse
import hashlib
import math
from pathlib import Path
from statistics import fmean, geometric_mean

import msgspec

from ns_plugin.core import Options
from ns_plugin.sim.hindsight.frontier import FrontierPoint, ee_at, points_around
from ns_plugin.sim.results import RunFigures, mean_of
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import Scenario, built_in, load, vary

USUAL = ("quiet", "wide", "us915", "campus", "dense", "fading", "meters", "uneven")
#: The oracle does not learn, so where the links do not drift a run of this many frames is long enough.
ORACLE_FRAMES = 150_000
#: Policies whose runs are kept in the cache, since no change to the core affects them.
CACHED = ("oracle", "chirpstack", "chirpstack-15", "adr-plus", "tts")


def measure(job: Job, cache: Path | None) -> RunFigures:
    if cache is None or job.policy not in CACHED:
        return simulate(job).figures
    key = hashlib.sha256(msgspec.json.encode([job.scenario, job.energy_price])).hexdigest()[:12]
    file = cache / f"{job.scenario.name}_{job.policy}_{job.seed}_{key}.json"
    if not file.exists():
        cache.mkdir(parents=True, exist_ok=True)
        file.write_bytes(msgspec.json.encode(simulate(job).figures))
    return msgspec.json.decode(file.read_bytes(), type=RunFigures)


def oracle_ee(scenario: Scenario, seed: int, pdr: float, cache: Path | None) -> float:
    """The oracle's EE at a delivery of `pdr`."""
    if not scenario.drift_steps and scenario.uplinks > ORACLE_FRAMES:
        scenario = vary(scenario, hours=scenario.hours * ORACLE_FRAMES / scenario.uplinks)

    def run(price: float) -> FrontierPoint:
        figures = measure(Job(scenario, "oracle", seed, energy_price=price), cache)
        return FrontierPoint(figures.pdr, figures.ee_bits_per_mj)

    return ee_at(points_around(run, pdr), pdr)


def compare(scenario: Scenario, arguments: argparse.Namespace) -> float:
    """Print a scenario's row, and return our share of the oracle's EE."""
    options, seeds, cache = Options(target_pdr=arguments.target_pdr), arguments.seeds, arguments.cache
    runs = [measure(Job(scenario, "bayes", seed, options), cache) for seed in seeds]
    rivals = [
        mean_of([measure(Job(scenario, name, seed), cache) for seed in seeds]) for name in arguments.rivals
    ]
    share = math.nan
    if arguments.oracle:
        share = fmean(
            run.ee_bits_per_mj / oracle_ee(scenario, seed, run.pdr, cache)
            for seed, run in zip(seeds, runs, strict=True)
        )
    ours, stock = mean_of(runs), rivals[0]
    cells = [
        f"`{scenario.name}`",
        *(f"{each.pdr:.1%} / {each.ee_bits_per_mj:.2f}" for each in (ours, *rivals)),
        f"{ours.worst_tenth_pdr:.0%} ({stock.worst_tenth_pdr:.0%})",
        f"{ours.downlinks_per_100:.1f} ({stock.downlinks_per_100:.1f})",
        f"{share:.0%}" if arguments.oracle else "",
    ]
    print("|", " | ".join(cells), "|", flush=True)
    return share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=USUAL, help=f"`all`; by default {' '.join(USUAL)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[31])
    parser.add_argument("--rivals", nargs="+", default=["chirpstack", "chirpstack-15"])
    parser.add_argument("--oracle", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--target-pdr", type=float, default=Options().target_pdr)
    parser.add_argument("--devices", type=int, help="instead of the scenario's; fewer lighten the load")
    parser.add_argument("--hours", type=float, help="instead of the scenario's")
    parser.add_argument("--cache", type=Path, help="a folder for the oracle's and the rivals' runs")
    arguments = parser.parse_args()
    names = arguments.scenarios
    if names == ["all"]:
        names = [name for name in built_in() if load(name).model == "field"]
    policies = [f"`{name}`" for name in ("bayes", *arguments.rivals)]
    heading = ["Scenario", *policies, "Worst tenth", "Downlinks per 100", "Of the oracle's EE"]
    print("|", " | ".join(heading), "|\n" + "|---" * len(heading) + "|")
    shares = [
        compare(load(name, devices=arguments.devices, hours=arguments.hours), arguments) for name in names
    ]
    if arguments.oracle:
        print(f"\nThe geometric mean of the shares is {geometric_mean(shares):.1%}.")


if __name__ == "__main__":
    main()
