"""Check `bayes` against its targets, and print the tables of docs/judge/results.md. Exits 1 on a miss."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from targets_runs import DEFAULT_TARGET, FIELD, RIVALS, Runs

from ns_plugin.sim.results import RunFigures

OTHERS = ("rayleigh", "slow-fading", "noisy", "moving", "jammed", "sudden-fade", "outage")
PAPER_HOURS = 20
#: A target, whether it is met, and the figures that say so.
Check = tuple[str, bool, str]


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")


def point(figures: RunFigures) -> str:
    return f"{figures.pdr:.1%} / {figures.ee_bits_per_mj:.2f}"


def against_stock(name: str, ours: RunFigures, stock: RunFigures, wary: RunFigures) -> Iterator[Check]:
    """`stock` is `chirpstack`, and `wary` is `chirpstack-15`."""
    efficiency = ours.ee_bits_per_mj
    if stock.pdr < 0.95:
        met = 1 - ours.pdr <= (1 - stock.pdr) / 2
        yield f"{name}: half chirpstack's loss", met, f"{1 - ours.pdr:.1%} against {1 - stock.pdr:.1%}"
    else:
        met = ours.pdr >= stock.pdr - 0.01 and efficiency >= stock.ee_bits_per_mj
        yield f"{name}: chirpstack's PDR and EE", met, f"{point(ours)} against {point(stock)}"
    if wary.pdr >= 0.85:
        met = efficiency >= wary.ee_bits_per_mj
        yield f"{name}: chirpstack-15's EE", met, f"{efficiency:.2f} against {wary.ee_bits_per_mj:.2f}"
    mine, theirs = ours.worst_tenth_pdr, stock.worst_tenth_pdr
    yield f"{name}: chirpstack's worst tenth", mine >= theirs - 0.02, f"{mine:.1%} against {theirs:.1%}"
    mine, theirs = ours.downlinks_per_100, stock.downlinks_per_100
    yield f"{name}: chirpstack's downlinks", mine <= theirs, f"{mine:.2f} against {theirs:.2f}"


def compare(runs: Runs, scenarios: tuple[str, ...], **keys: object) -> Iterator[Check]:
    heading("Scenario", "`bayes`", "`chirpstack`", "`chirpstack-15`", "Worst tenth", "Downlinks per 100")
    for name in scenarios:
        ours, stock, wary = (runs.mean(name, policy, **keys) for policy in ("bayes", *RIVALS[:2]))
        row(
            name,
            *map(point, (ours, stock, wary)),
            f"{ours.worst_tenth_pdr:.1%} ({stock.worst_tenth_pdr:.1%})",
            f"{ours.downlinks_per_100:.1f} ({stock.downlinks_per_100:.1f})",
        )
        yield from against_stock(name, ours, stock, wary)


def sweep(runs: Runs) -> Iterator[Check]:
    """Against each rival, the most efficient run that delivers at least as much. Nothing is interpolated."""
    heading("Scenario", *(f"`{rival}`" for rival in RIVALS))
    ratios: dict[str, list[float]] = {rival: [] for rival in RIVALS}
    for name in FIELD:
        ours, cells = runs.sweep(name), []
        for rival in RIVALS:
            theirs = runs.mean(name, rival)
            enough = [target for target, figures in ours.items() if figures.pdr >= theirs.pdr]
            target = max(enough, key=lambda target: ours[target].ee_bits_per_mj, default=None)
            ratio = math.nan if target is None else ours[target].ee_bits_per_mj / theirs.ee_bits_per_mj
            ratios[rival].append(ratio)
            cells.append(f"{ratio:.2f} at {target}")
            best = "no run delivers as much" if target is None else point(ours[target])
            yield (
                f"{name}: 1.2 times {rival}'s EE",
                ratio >= 1.2,
                f"{ratio:.4f}: {best} against {point(theirs)}",
            )
        row(name, *cells)
    row("geometric mean", *(f"{geometric_mean(each):.2f}" for each in ratios.values()))
    overall = geometric_mean(ratio for each in ratios.values() for ratio in each)
    yield "all: 1.5 times the EE in the geometric mean", overall >= 1.5, f"{overall:.2f}"


def paper(runs: Runs) -> Iterator[Check]:
    ours = runs.mean("paper-stationary", "bayes", hours=PAPER_HOURS)
    for rival in ("d-lora", "cd-lora"):
        theirs = runs.mean("paper-stationary", rival)
        beaten = theirs.pdr > ours.pdr and theirs.ee_bits_per_mj > ours.ee_bits_per_mj
        yield f"paper-stationary: not beaten by {rival}", not beaten, f"{point(ours)} against {point(theirs)}"


PARTS: dict[str, Callable[[Runs], Iterator[Check]]] = {
    "default": lambda runs: compare(runs, FIELD),
    "sweep": sweep,
    "others": lambda runs: compare(runs, OTHERS),
    "off-time": lambda runs: compare(runs, ("dense",), duty_cycle="off-time"),
    "paper": paper,
}


#: One scenario's row of `default` or `others`.
SINGLE = {name: partial(compare, scenarios=(name,)) for name in (*FIELD, *OTHERS)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (by default all), or a scenario"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument(
        "--cache", type=Path, help="a folder for finished runs; empty it when the code changes"
    )
    parser.add_argument("--target-pdr", type=float, default=DEFAULT_TARGET, help="outside the sweep")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    parser.add_argument("--plot", type=Path, help="also draw the sweep, as an .svg or .png file")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*PARTS, *SINGLE}:
        parser.error(f"there is no part {min(unknown)!r}: use any of {', '.join([*PARTS, *SINGLE])}")
    runs, missed = Runs(arguments.seeds, arguments.cache, arguments.workers, arguments.target_pdr), 0
    for part in arguments.parts or PARTS:
        print(f"\n## {part}\n")
        checks = list((PARTS.get(part) or SINGLE[part])(runs))
        print()
        for target, met, figures in checks:
            print(f"{'met' if met else 'MISSED':6}  {target:46}  {figures}")
            missed += not met
    if arguments.plot:
        from targets_plot import draw

        draw(runs, arguments.plot)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
