"""`cdlora simulate`, `compare` and `paper`. The simulator is imported late, so other commands start fast."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ns_plugin.cli.arguments import Json
from ns_plugin.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ns_plugin.core import Options
    from ns_plugin.sim.results import RunResult
    from ns_plugin.sim.run import Job

MAX_SEEDS = 100

File = Annotated[str, typer.Argument(help="A scenario file, or a built-in scenario such as quiet or dense.")]
Policies = Annotated[
    list[str] | None, typer.Option("--policy", help="Only these policies; repeat it or separate with commas.")
]
Seed = Annotated[int, typer.Option(help="The first seed.")]
Seeds = Annotated[int, typer.Option(help="How many seeds to average.")]
Target = Annotated[float | None, typer.Option(help="The delivery that bayes aims for, between 0 and 1.")]
Hours = Annotated[
    float | None, typer.Option(help="Run for this long instead; changes keep their place in the run.")
]
Devices = Annotated[int | None, typer.Option(help="Use this many devices instead.")]
Jobs = Annotated[int | None, typer.Option(help="Processes to use.", show_default="one per core")]
Html = Annotated[Path, typer.Option(help="Where to write the report.")]


def simulate(
    file: File,
    policy: Annotated[str, typer.Option(help="Such as bayes, chirpstack or d-lora.")] = "bayes",
    seed: Seed = 1,
    seeds: Seeds = 1,
    target_pdr: Target = None,
    hours: Hours = None,
    devices: Devices = None,
    jobs: Jobs = None,
    as_json: Json = False,
) -> None:
    """Run one policy on one simulated network."""
    from ns_plugin.report import terminal
    from ns_plugin.sim.run import Job
    from ns_plugin.sim.scenario import load
    from ns_plugin.sim.summary import describe, summarise, table

    scenario, numbers = load(file, hours=hours, devices=devices), _seeds(seed, seeds)
    policy = policy.strip().lower()
    results = _run([Job(scenario, policy, number, core_options(target_pdr)) for number in numbers], jobs)
    if as_json:
        terminal.show_json(
            {"scenario": scenario.name, "policy": policy, "seeds": numbers, **summarise(results)}
        )
    else:
        terminal.show(f"{scenario.name}: {describe(scenario, numbers)}", table({policy: results}))


def compare(
    file: File,
    policies: Policies = None,
    seed: Seed = 1,
    seeds: Seeds = 1,
    target_pdr: Target = None,
    hours: Hours = None,
    devices: Devices = None,
    jobs: Jobs = None,
    html: Html = Path("cdlora-compare.html"),
    as_json: Json = False,
) -> None:
    """Run every policy on one simulated network, and write an HTML report."""
    from ns_plugin.report import page, terminal
    from ns_plugin.sim import comparison
    from ns_plugin.sim.policies import POLICIES
    from ns_plugin.sim.run import Job
    from ns_plugin.sim.scenario import load
    from ns_plugin.sim.summary import by_policy, describe, summarise, table

    scenario, numbers = load(file, hours=hours, devices=devices), _seeds(seed, seeds)
    page.check_writable(html, [file])
    options, names = core_options(target_pdr), _names(policies) or list(POLICIES)
    runs = by_policy(_run([Job(scenario, name, n, options) for name in names for n in numbers], jobs))
    page.write(html, comparison.report(scenario, runs, numbers))
    if as_json:
        figures = {name: summarise(results) for name, results in runs.items()}
        terminal.show_json(
            {"scenario": scenario.name, "seeds": numbers, "policies": figures, "report": str(html)}
        )
    else:
        terminal.show(f"{scenario.name}: {describe(scenario, numbers)}", table(runs), f"Report: {html}")


def paper(
    experiments: Annotated[
        list[str] | None, typer.Option("--experiment", help="Only these: nodes, radius, convergence, flip.")
    ] = None,
    policies: Policies = None,
    hours: Annotated[float, typer.Option(help="The length of each run; the paper's is 2000.")] = 20,
    sweep_hours: Annotated[
        float | None, typer.Option(help="Another length for the nodes and radius sweeps.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed.")] = 1,
    jobs: Jobs = None,
    html: Html = Path("cdlora-paper.html"),
    as_json: Json = False,
    variants: Annotated[
        list[str] | None,
        typer.Option(
            "--variant", help="printed, earlier-code, or both with a comma.", show_default="printed"
        ),
    ] = None,
) -> None:
    """Run the paper's experiments, and set its figures beside ours."""
    from ns_plugin.report import page, terminal
    from ns_plugin.sim import paper as study
    from ns_plugin.sim.results import efficiency, pdr
    from ns_plugin.sim.summary import summarise

    chosen = _names(experiments) or study.EXPERIMENTS
    sweep_hours = hours if sweep_hours is None else sweep_hours
    plan = study.plan(
        chosen, _names(policies), hours, sweep_hours, _seeds(seed, 1)[0], _names(variants) or ["printed"]
    )
    page.check_writable(html)
    outcomes = dict(zip(plan, _run(list(plan.values()), jobs), strict=True))
    page.write(html, study.report(outcomes))
    if not as_json:
        terminal.show(
            "The paper's figures and ours; EE in bits per radiated mJ",
            study.beside(outcomes),
            f"Report: {html}",
        )
        return
    runs = [
        {
            **case._asdict(),
            "hours": plan[case].scenario.hours,
            **summarise([result]),
            "last_tenth_pdr": pdr(study.settled(result)),
            "last_tenth_ee_bits_per_mj": efficiency(study.settled(result)),
        }
        for case, result in outcomes.items()
    ]
    terminal.show_json({"runs": runs, "report": str(html)})


def _names(given: list[str] | None) -> list[str]:
    names = (name.strip().lower() for text in given or () for name in text.split(","))
    return list(dict.fromkeys(filter(None, names)))


def _seeds(first: int, count: int) -> list[int]:
    if not 0 <= first < 2**63:
        raise InputError(f"--seed is {first}: use a whole number from 0 to 2^63 - 1")
    if not 1 <= count <= MAX_SEEDS:
        raise InputError(f"--seeds is {count}: use 1 to {MAX_SEEDS}")
    return list(range(first, first + count))


def core_options(target_pdr: float | None, radio: str | None = None) -> "Options":
    from ns_plugin.core import Options
    from ns_plugin.core.radio import RADIOS

    if target_pdr is not None and not 0 < target_pdr < 1:
        raise InputError(f"--target-pdr is {target_pdr:g}: use a ratio between 0 and 1, such as 0.95")
    name = (radio or "").strip().lower()
    if name and name not in RADIOS:
        raise InputError(f"--radio is {radio!r}: use one of {', '.join(RADIOS)}")
    return Options(target_pdr=target_pdr or Options().target_pdr, radio=name)


def _run(jobs: "Sequence[Job]", workers: int | None) -> "list[RunResult]":
    from ns_plugin.report.terminal import progress_bar
    from ns_plugin.sim.batch import run_all

    if workers is not None and workers < 1:
        raise InputError(f"--jobs is {workers}: use 1 or more")
    with progress_bar("Simulating") as update:
        return run_all(jobs, workers, lambda done: update(done, "Simulating"))
