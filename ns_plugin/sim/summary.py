"""Results as a table and as JSON."""

from collections.abc import Mapping, Sequence

from msgspec import structs

from ns_plugin.report.page import ReportTable, counted
from ns_plugin.sim.results import RunResult, mean_figures
from ns_plugin.sim.scenario import Scenario

#: Each policy's runs, one for each seed.
Runs = Mapping[str, Sequence[RunResult]]


def by_policy(results: Sequence[RunResult]) -> dict[str, list[RunResult]]:
    runs: dict[str, list[RunResult]] = {}
    for result in results:
        runs.setdefault(result.policy, []).append(result)
    return runs


def describe(scenario: Scenario, seeds: Sequence[int]) -> str:
    place = (
        "the paper's model, radiated energy"
        if scenario.model == "paper"
        else f"{scenario.plan.name}, battery energy"
    )
    if scenario.model == "recorded":
        place = f"recorded radio on {counted(len(scenario.channels_hz), 'channel')}, {place}"
    which = f"seed {seeds[0]}" if len(seeds) == 1 else f"mean of seeds {seeds[0]} to {seeds[-1]}"
    size = f"{counted(scenario.devices, 'device')}, {counted(scenario.gateways, 'gateway')}"
    return f"{size}, {scenario.hours:g} h; {place}; {which}"


def table(runs: Runs) -> ReportTable:
    rows = []
    for policy, results in runs.items():
        f = mean_figures(results)
        rows.append(
            (
                policy,
                f"{f.pdr:.1%}",
                f"{f.ee_bits_per_mj:.2f}",
                f"{f.worst_tenth_pdr:.1%}",
                f"{f.downlinks_per_100:.2f}",
            )
        )
    return ReportTable(("Policy", "PDR", "EE, bits/mJ", "Worst tenth", "Downlinks per 100"), rows)


def summarise(results: Sequence[RunResult]) -> dict[str, float]:
    """The mean figures of several seeds, and the frames in all. The same seeds give the same object."""
    return structs.asdict(mean_figures(results)) | {"frames": sum(result.frames for result in results)}
