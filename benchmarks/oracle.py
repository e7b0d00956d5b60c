"""Policies on the `field` scenarios, beside a baseline that knows every link, at the same delivery."""

import argparse
import hashlib
from pathlib import Path
from statistics import fmean, geometric_mean

import msgspec
from targets_runs import FIELD

from ns_plugin.core import Options
from ns_plugin.sim.hindsight.frontier import FrontierPoint, ee_at, points_around
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import Scenario, built_in, load, vary

#: A baseline does not learn, so where the links do not drift a run of this many frames is long enough.
BASELINE_FRAMES = 150_000
#: Policies whose runs are kept in the cache, since no change to the core affects them.
CACHED = ("oracle", "best-fixed", "chirpstack", "chirpstack-15", "adr-plus", "tts")


def measure(job: Job, cache: Path | None) -> FrontierPoint:
    file = None
    if cache and job.policy in CACHED:
        key = hashlib.sha256(msgspec.json.encode([job.scenario, job.energy_price])).hexdigest()[:12]
        file = cache / f"{job.scenario.name}_{job.policy}_{job.seed}_{key}.json"
        if file.exists():
            return msgspec.json.decode(file.read_bytes(), type=FrontierPoint)
    figures = simulate(job).figures
    point = FrontierPoint(figures.pdr, figures.ee_bits_per_mj)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(msgspec.json.encode(point))
    return point


def baseline_ee(scenario: Scenario, baseline: str, seed: int, pdr: float, cache: Path | None) -> float:
    if not scenario.drift_steps and scenario.uplinks > BASELINE_FRAMES:
        scenario = vary(scenario, hours=scenario.hours * BASELINE_FRAMES / scenario.uplinks)
    if not (scenario.drift_steps or scenario.changes):
        baseline = "oracle"  # The two are the same.

    def run(price: float) -> FrontierPoint:
        return measure(Job(scenario, baseline, seed, energy_price=price), cache)

    return ee_at(points_around(run, pdr), pdr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [*FIELD, "uneven"]
    parser.add_argument("scenarios", nargs="*", default=usual, help=f"`all`; by default {' '.join(usual)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--policies", nargs="+", default=["chirpstack", "bayes"])
    parser.add_argument("--baseline", choices=("oracle", "best-fixed"), default="oracle")
    parser.add_argument("--target-pdr", type=float, default=Options().target_pdr)
    parser.add_argument("--devices", type=int, help="instead of the scenario's; fewer lighten the load")
    parser.add_argument("--hours", type=float, help="instead of the scenario's")
    parser.add_argument("--cache", type=Path, help="a folder for the baseline's and stock ADR's runs")
    arguments = parser.parse_args()
    names, options = arguments.scenarios, Options(target_pdr=arguments.target_pdr)
    if names == ["all"]:
        names = [name for name in built_in() if load(name).model == "field"]
    print(f"| Scenario | Policy | PDR | EE | EE of `{arguments.baseline}` | Share |\n" + "|---" * 6 + "|")
    shares: dict[str, list[float]] = {policy: [] for policy in arguments.policies}
    for name in names:
        scenario = load(name, devices=arguments.devices, hours=arguments.hours)
        for policy in shares:
            rows = []
            for seed in arguments.seeds:
                pdr, ee = measure(Job(scenario, policy, seed, options), arguments.cache)
                best = baseline_ee(scenario, arguments.baseline, seed, pdr, arguments.cache)
                rows.append((pdr, ee, best, ee / best))
            pdr, ee, best, share = map(fmean, zip(*rows, strict=True))
            shares[policy].append(share)
            print(f"| `{name}` | `{policy}` | {pdr:.1%} | {ee:.2f} | {best:.2f} | {share:.0%} |", flush=True)
    for policy, each in shares.items():
        print(f"| Geometric mean | `{policy}` | | | | {geometric_mean(each):.1%} |")


if __name__ == "__main__":
    main()
