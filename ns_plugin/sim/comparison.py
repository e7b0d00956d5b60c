"""The plots and the report that set policies side by side."""

from collections.abc import Callable, Mapping, Sequence

from ns_plugin.report import plots
from ns_plugin.report.page import Plot, ReportTable, Section, render
from ns_plugin.report.plots import EE_LABEL, PDR_LABEL
from ns_plugin.sim.results import Period, efficiency, mean_figures, pdr, shares, timeline
from ns_plugin.sim.scenario import Scenario
from ns_plugin.sim.summary import Runs, describe, table

Periods = Mapping[str, Sequence[Period]]


#: The policies that an operator would weigh against each other.
CONTENDERS = {
    "bayes": "cdlora's default, on unmodified devices",
    "bayes-hybrid": "cdlora with the node SDK and assigned channels",
    "bayes-distributed": "cdlora with the node SDK, learning on the device",
    "chirpstack": "ChirpStack's default ADR",
    "chirpstack-15": "ChirpStack's ADR with a 15 dB margin",
    "adr-plus": "ChirpStack's ADR on the mean SNR",
    "tts": "The Things Stack's ADR",
}
ABOUT = CONTENDERS | {
    "bayes-channels": "cdlora, with the plan of `cdlora channels` applied",
    "cucb": "The paper's bandit, run by the service",
    "d-lora": "The paper's bandit, on the device",
    "cd-lora": "The same, on one assigned channel",
    "caasi-adr": "ChirpStack's ADR on one assigned channel",
    "naive-mab": "A baseline of the paper: UCB1",
    "mix-mab": "A baseline of the paper: EXP3",
    "random": "A baseline of the paper: any setting",
    "best-fixed": "A bound: best fixed settings, with hindsight",
    "oracle": "A bound: knows every link at every moment",
}


def trade_off(runs: Runs) -> list[Plot]:
    means = {policy: mean_figures(results) for policy, results in runs.items()}
    points = {policy: (f.ee_bits_per_mj, f.pdr) for policy, f in means.items()}
    svg = plots.scatter(points, EE_LABEL, PDR_LABEL, percent=True)
    drawn = [Plot("Delivery against energy over the whole run. Up and to the right is better.", svg)]
    if 1 < len(few := [policy for policy in runs if policy in CONTENDERS]) < len(runs):
        svg = plots.scatter(points, EE_LABEL, PDR_LABEL, percent=True, only=few)
        drawn.append(Plot("A closer look at cdlora and the algorithms in use today.", svg))
    return drawn


def _explained(figures: ReportTable) -> ReportTable:
    rows = [(policy, ABOUT.get(policy, ""), *rest) for policy, *rest in figures.rows]
    return ReportTable((figures.columns[0], "What it is", *figures.columns[1:]), rows, labels=2)


def worst_devices(runs: Runs) -> Plot:
    series = {}
    for policy, results in runs.items():
        pdrs = sorted(value for result in results for value in result.device_pdrs)
        series[policy] = (range(101), [pdrs[rank * (len(pdrs) - 1) // 100] for rank in range(101)])
    svg = plots.lines(series, "Percentile of devices", PDR_LABEL, percent=True)
    return Plot("Each device's delivery, worst first.", svg)


def over_time(runs: Runs) -> list[Plot]:
    def series(measure: Callable[[Sequence[Period]], float]) -> dict[str, plots.Series]:
        slices = {policy: timeline(results) for policy, results in runs.items()}
        return {
            p: ([s[-1].end_hours for s in each], [measure(s) for s in each]) for p, each in slices.items()
        }

    return [
        Plot("Delivery over time.", plots.lines(series(pdr), "Hours", PDR_LABEL, percent=True)),
        Plot(
            "Energy efficiency over time, on a log scale.",
            plots.lines(series(efficiency), "Hours", EE_LABEL, log=True),
        ),
    ]


def _use(
    caption: str, periods: Periods, counts: Callable[[Period], dict[float, int]], name: Callable[[float], str]
) -> Plot:
    rows = {label: shares(each, counts) for label, each in periods.items()}
    parts = [name(key) for key in sorted({key for row in rows.values() for key in row})]
    named = {label: {name(key): share for key, share in row.items()} for label, row in rows.items()}
    return Plot(caption, plots.stacked(named, parts, "Share of transmissions"))


def sf_use(periods: Periods, caption: str = "Spreading factors.") -> Plot:
    return _use(caption, periods, lambda period: period.sfs, lambda sf: f"SF{sf:g}")


def power_use(periods: Periods, caption: str = "Transmit powers.") -> Plot:
    return _use(caption, periods, lambda period: period.powers_dbm, lambda dbm: f"{dbm:g} dBm")


def channel_use(periods: Periods, channels_hz: Sequence[int], caption: str = "Channels.") -> Plot:
    def heard(period: Period) -> dict[float, int]:
        counts: dict[float, int] = {hz: period.channels_hz.get(hz, 0) for hz in channels_hz}
        others = sum(period.channels_hz.values()) - sum(counts.values())
        return counts | {0: others} if others else counts

    return _use(caption, periods, heard, lambda hz: f"{hz / 1e6:g} MHz" if hz else "unheard")


def report(scenario: Scenario, runs: Runs, seeds: Sequence[int]) -> str:
    periods = {policy: [p for result in results for p in result.periods] for policy, results in runs.items()}
    terms = (
        "These are simulated figures, with learning included. PDR is the share of application frames that "
        "arrive. EE is delivered payload bits per mJ. The worst tenth is the mean PDR of the tenth of "
        "devices that deliver least. Downlinks of every kind are counted per 100 frames."
    )
    if scenario.model != "paper" and not scenario.free_acks and "d-lora" in runs:
        terms += " The paper's bandits on devices ask for an acknowledgement of every frame, and pay for it."
    uses = [sf_use(periods), power_use(periods), channel_use(periods, scenario.channels_hz)]
    sections = [
        Section("Delivery and energy", [terms], [_explained(table(runs))], trade_off(runs)),
        Section("Over time", plots=over_time(runs)),
        Section("Fairness", plots=[worst_devices(runs)]),
        Section("Settings in use", plots=uses),
    ]
    return render(f"ADR policies compared: {scenario.name}", describe(scenario, seeds), sections)
