"""The simulation experiments of Wang et al., and their figures beside ours."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ns_plugin.errors import InputError
from ns_plugin.report import plots
from ns_plugin.report.page import Plot, ReportTable, Section, render
from ns_plugin.sim import comparison
from ns_plugin.sim.paper_rules import EARLIER_EXPONENT, VARIANTS, Variant
from ns_plugin.sim.policies import policy_named
from ns_plugin.sim.policies.on_device import OnDevice
from ns_plugin.sim.results import Period, RunResult, efficiency, pdr
from ns_plugin.sim.run import PERIODS, Job
from ns_plugin.sim.scenario import load, vary

LEARNERS = ("d-lora", "cd-lora", "naive-mab", "mix-mab")
SYSTEMS = (*LEARNERS, "caasi-adr", "random")
NODES = (50, 100, 150, 200, 250)
RADII_M = (1000, 1500, 2000, 2500, 3000)
_TITLES = {
    "nodes": "50 to 250 nodes",
    "radius": "1 to 3 km",
    "convergence": "Convergence",
    "flip": "The channel flip",
}
EXPERIMENTS = tuple(_TITLES)
_TENTH = PERIODS // 10


class Case(NamedTuple):
    experiment: str
    policy: str
    #: Nodes or metres in a sweep.
    x: int = 0
    variant: Variant = "printed"


Outcomes = dict[Case, RunResult]


def plan(
    experiments: Iterable[str],
    policies: Sequence[str],
    hours: float,
    sweep_hours: float,
    seed: int,
    variants: Sequence[str] = ("printed",),
) -> dict[Case, Job]:
    """The runs behind `experiments`. Without `policies`, each has those that the paper gives it."""
    if unknown := [variant for variant in variants if variant not in VARIANTS]:
        raise InputError(f"variant {unknown[0]!r} is unknown: use one of {', '.join(VARIANTS)}")
    jobs: dict[Case, Job] = {}
    for experiment in experiments:
        if experiment not in EXPERIMENTS:
            raise InputError(f"experiment {experiment!r} is unknown: use one of {', '.join(EXPERIMENTS)}")
        if experiment == "nodes":
            cells = {n: load("paper-stationary", hours=sweep_hours, devices=n) for n in NODES}
        elif experiment == "radius":
            cells = {r: load("paper-stationary", hours=sweep_hours, radius_m=r) for r in RADII_M}
        else:
            cells = {0: load("paper-flip" if experiment == "flip" else "paper-stationary", hours=hours)}
        for policy in policies or (SYSTEMS if len(cells) > 1 else LEARNERS):
            for x, scenario in cells.items():
                if "printed" in variants:
                    jobs[Case(experiment, policy, x)] = Job(scenario, policy, seed, variant="printed")
                if "earlier-code" in variants and issubclass(policy_named(policy), OnDevice):
                    job = Job(
                        vary(scenario, path_loss_exponent=EARLIER_EXPONENT),
                        policy,
                        seed,
                        variant="earlier-code",
                    )
                    jobs[Case(experiment, policy, x, "earlier-code")] = job
    if not jobs:
        raise InputError("the variant earlier-code applies only to bandits on devices, such as d-lora")
    return jobs


def settled(result: RunResult) -> Sequence[Period]:
    """The last tenth of a run."""
    return result.periods[-_TENTH:]


def _ee(result: RunResult) -> str:
    return f"{efficiency(settled(result)):.0f}"


def _both(periods: Sequence[Period]) -> str:
    return f"{pdr(periods):.1%} / {efficiency(periods):.0f}"


def _end(result: RunResult) -> str:
    return _both(settled(result))


def _drop(first: RunResult, last: RunResult) -> str:
    return f"{100 * (pdr(settled(first)) - pdr(settled(last))):.1f}"


def _share(result: RunResult, counts: Callable[[Period], int]) -> str:
    periods = settled(result)
    return f"{sum(map(counts, periods)) / max(1, sum(sum(p.sfs.values()) for p in periods)):.0%}"


def _sf12(result: RunResult) -> str:
    return _share(result, lambda period: period.sfs.get(12, 0))


def _full_power(result: RunResult) -> str:
    return _share(result, lambda period: period.powers_dbm.get(14, 0))


def _at(start: int, stop: int) -> Callable[[RunResult], str]:
    return lambda result: _both(result.periods[start * PERIODS // 100 : stop * PERIODS // 100])


#: Every figure that the paper's text states: experiment, policy, points, what, its value, and our measure.
_CLAIMS: tuple[tuple[str, str, tuple[int, ...], str, str, Callable[..., str]], ...] = (
    ("nodes", "cd-lora", (50,), "EE at 50 nodes", "78", _ee),
    ("nodes", "d-lora", (50,), "EE at 50 nodes", "70", _ee),
    ("nodes", "mix-mab", (50,), "EE at 50 nodes", "34", _ee),
    ("nodes", "naive-mab", (50,), "EE at 50 nodes", "27", _ee),
    ("nodes", "d-lora", (50, 250), "PDR points lost, 50 to 250 nodes", "21.6", _drop),
    ("nodes", "caasi-adr", (50, 250), "PDR points lost, 50 to 250 nodes", "37.7", _drop),
    ("nodes", "caasi-adr", (200,), "SF12 use at 200 nodes", "62%", _sf12),
    *(("radius", p, (1000, 3000), "PDR points lost, 1 to 3 km", "under 15", _drop) for p in LEARNERS),
    ("radius", "random", (1000, 3000), "PDR points lost, 1 to 3 km", "26.6", _drop),
    ("radius", "cd-lora", (1000,), "EE at 1 km", "78", _ee),
    ("radius", "d-lora", (1000,), "EE at 1 km", "74", _ee),
    ("radius", "mix-mab", (1000,), "EE at 1 km", "31", _ee),
    ("radius", "naive-mab", (1000,), "EE at 1 km", "27", _ee),
    ("radius", "naive-mab", (1000,), "14 dBm use at 1 km", "over 50%", _full_power),
    ("convergence", "d-lora", (0,), "PDR / EE at the end", "88-90% / over 70", _end),
    ("convergence", "cd-lora", (0,), "PDR / EE at the end", "88-90% / over 70", _end),
    ("convergence", "naive-mab", (0,), "PDR / EE at the end", "about 89% / 35", _end),
    ("convergence", "mix-mab", (0,), "PDR / EE at the end", "80-85% / 30", _end),
    ("flip", "d-lora", (0,), "PDR / EE before the flip", "88-90% / 105", _at(45, 50)),
    ("flip", "d-lora", (0,), "PDR / EE just after", "76% / not given", _at(50, 51)),
    ("flip", "d-lora", (0,), "PDR / EE a tenth of the run later", "85-90% / 105", _at(59, 61)),
    ("flip", "cd-lora", (0,), "PDR / EE before the flip", "not given", _at(45, 50)),
    ("flip", "cd-lora", (0,), "PDR / EE after the flip, at the end", "no recovery", _end),
)


def beside(outcomes: Outcomes) -> ReportTable:
    """The paper's figures beside ours, for the runs that were made."""
    rows, variants = [], _variants(outcomes)
    for experiment, policy, points, what, theirs, measure in _CLAIMS:
        runs = [
            [outcomes[case] for x in points if (case := Case(experiment, policy, x, variant)) in outcomes]
            for variant in variants
        ]
        if made := next(filter(None, runs), None):
            ours = (measure(*results) if results else "not run" for results in runs)
            rows.append((policy, what, theirs, *ours, f"{made[0].periods[-1].end_hours:g}"))
    return ReportTable(
        ("Policy", "Measure", "Paper", *(VARIANTS[v] for v in variants), "Hours"), rows, labels=2
    )


def _variants(outcomes: Outcomes) -> list[Variant]:
    return [variant for variant in VARIANTS if any(case.variant == variant for case in outcomes)]


def _sweep(outcomes: Outcomes, experiment: str, x_label: str) -> list[Plot]:
    def series(measure: Callable[[Sequence[Period]], float]) -> dict[str, plots.Series]:
        points: dict[str, tuple[list[float], list[float]]] = {}
        for case, result in outcomes.items():
            if case.experiment == experiment:
                xs, ys = points.setdefault(case.policy, ([], []))
                xs.append(case.x)
                ys.append(measure(settled(result)))
        return dict(points)

    return [
        Plot("Delivery.", plots.lines(series(pdr), x_label, plots.PDR_LABEL, percent=True)),
        Plot("Energy efficiency.", plots.lines(series(efficiency), x_label, plots.EE_LABEL, log=True)),
    ]


def _section(outcomes: Outcomes, experiment: str, variant: Variant) -> Section:
    own = {c: result for c, result in outcomes.items() if (c.experiment, c.variant) == (experiment, variant)}
    title = f"{_TITLES[experiment]}: {VARIANTS[variant].lower()}"
    runs = {case.policy: [result] for case, result in own.items()}

    def ends(x: int) -> comparison.Periods:
        return {case.policy: settled(result) for case, result in own.items() if case.x == x}

    if experiment == "nodes":
        use = comparison.sf_use(ends(200), "Spreading factors at 200 nodes.")
        return Section(title, plots=[*_sweep(own, experiment, "Nodes"), use])
    if experiment == "radius":
        use = comparison.power_use(ends(1000), "Transmit powers at 1 km.")
        return Section(title, plots=[*_sweep(own, experiment, "Radius, m"), use])
    if experiment == "convergence":
        uses = [comparison.sf_use(ends(0)), comparison.power_use(ends(0))]
        return Section(title, plots=[*comparison.over_time(runs), *uses])
    channels_hz = load("paper-flip").channels_hz
    before = {
        policy: results[0].periods[PERIODS // 2 - _TENTH : PERIODS // 2] for policy, results in runs.items()
    }
    uses = [
        comparison.channel_use(
            before, channels_hz, "Channels before the flip, when the highest loses least."
        ),
        comparison.channel_use(ends(0), channels_hz, "Channels at the end, when the lowest loses least."),
    ]
    return Section(title, plots=[*comparison.over_time(runs), *uses])


def report(outcomes: Outcomes) -> str:
    notes = (
        "The paper's column holds the figures that its text states. Ours come from the last tenth of each "
        "run unless the row says otherwise. EE is in bits per radiated mJ. The paper ran for 2,000 hours; "
        "in a shorter run the bandits are still learning, and an EE that matches does so only in passing.",
        "With the rewards as printed, D-LoRa and CD-LoRa settle on faster rates than the paper's plots "
        "imply, so they deliver less and spend far less. The variant earlier-code takes the choices of the "
        "authors' earlier public simulator. That is an inference from earlier code, not knowledge of what "
        "produced the paper's plots. See docs/judge/paper.md.",
    )
    experiments = dict.fromkeys((case.experiment, case.variant) for case in outcomes)
    sections = [Section("The paper's figures and ours", notes, [beside(outcomes)])]
    sections += [_section(outcomes, *experiment) for experiment in experiments]
    lead = 'Wang et al., "Efficient Resource Allocation Framework for LoRaWAN Network via Online Learning".'
    return render("The paper's experiments", lead, sections)
