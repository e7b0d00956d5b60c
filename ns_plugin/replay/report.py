"""A replay's HTML report."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime

from ns_plugin.replay import summary
from ns_plugin.replay.advice import Verdict
from ns_plugin.replay.channel_plans import channel_plans, plan_lines
from ns_plugin.replay.study import MIN_SLICE_EVENTS, RECENT_FRAMES, DeviceHistory, Slice, Study
from ns_plugin.report import plots
from ns_plugin.report.page import Plot, ReportTable, Section, render
from ns_plugin.report.plots import EE_LABEL, PDR_LABEL

#: The worst this many devices get a row, a line in the plot of predictions, and plots of their own.
MAX_ROWS, MAX_MOVES, MAX_SECTIONS = 2000, 200, 6
MAX_BARS = 24


def report(study: Study, verdicts: Sequence[Verdict], name: str) -> str:
    shown = verdicts[:MAX_ROWS]
    scope = (
        "Worst delivery first"
        if len(shown) == len(verdicts)
        else f"The worst {len(shown):,} (--json has all)"
    )
    legend = (
        f"{scope}; click a column's name to sort. At the end of the log, delivery is measured over up to "
        f"{RECENT_FRAMES} frames at that setting. {summary.REPEATS}"
    )
    found = [(v.dev_eui, v.name, " ".join(lines)) for v in shown if (lines := summary.findings(v))]
    findings = ReportTable(("Device", "Name", "Finding"), found, labels=3, sortable=True)
    troubled = [v for v in verdicts if v.weak_channels_hz or v.pdr < study.options.target_pdr]
    sections = [
        Section(
            "The network",
            [*summary.headline(verdicts), *plan_lines(channel_plans(study))],
            plots=_network_plots(study, verdicts),
        ),
        Section("What the predictions assume", points=summary.assumptions(study)),
        *([Section("Findings", tables=[findings])] if found else []),
        Section("Every device", [legend], [summary.table(shown, wide=True)]),
        *(_device_section(study, v) for v in troubled[:MAX_SECTIONS] if len(verdicts) > 1),
    ]
    if left_out := summary.left_out(study):
        sections.append(Section("Also in the log", points=left_out))
    return render(f"ADR advice from {name}", summary.describe(study), sections)


def _network_plots(study: Study, verdicts: Sequence[Verdict]) -> list[Plot]:
    devices = study.devices.values()
    channels, sfs = Counter[int](), Counter[int]()
    for verdict in verdicts:
        channels.update(verdict.channels_hz)
        sfs.update(study.devices[verdict.dev_eui].sfs)
    weak = {hz for verdict in verdicts for hz in verdict.weak_channels_hz}
    return [
        *_moves(verdicts),
        _delivery(study, devices),
        _over_time(study, devices, "Energy efficiency over time, estimated.", EE_LABEL, _efficiency),
        *_channels(channels, weak, "at least one device" if len(verdicts) > 1 else "this device"),
        *_sf_use(verdicts, sfs),
    ]


def _device_section(study: Study, verdict: Verdict) -> Section:
    lines = [f"{verdict.pdr:.1%} of its frames arrived over the whole log.", *summary.findings(verdict)]
    drawn = [
        _delivery(study, [study.devices[verdict.dev_eui]]),
        *_channels(Counter(verdict.channels_hz), verdict.weak_channels_hz, "this device"),
    ]
    return Section(summary.title(verdict), [" ".join(lines)], plots=drawn)


def _moves(verdicts: Sequence[Verdict]) -> list[Plot]:
    pairs = [
        ((now.predicted_mj_per_frame, now.predicted_pdr), (then.predicted_mj_per_frame, then.predicted_pdr))
        for verdict in verdicts
        if (now := verdict.current) and (then := verdict.advice)
    ]
    if not pairs:
        return []
    which = "each device" if len(pairs) <= MAX_MOVES else f"the worst {MAX_MOVES} devices"
    svg = plots.moves(
        pairs[:MAX_MOVES], ("Now", "With the advice"), "Battery energy per frame, mJ", PDR_LABEL
    )
    return [Plot(f"Predicted delivery against energy for {which}. Up and to the left is better.", svg)]


def _efficiency(parts: Sequence[Slice]) -> float:
    energy = sum(part.battery_mj for part in parts)
    return sum(part.bits for part in parts) / energy if energy > 0 else math.nan


def _pdr(parts: Sequence[Slice]) -> float:
    received, lost = sum(part.received for part in parts), max(0.0, sum(part.lost for part in parts))
    return received / (received + lost) if received or lost else math.nan


def _delivery(study: Study, devices: Collection[DeviceHistory]) -> Plot:
    return _over_time(study, devices, "Delivery over time, measured.", PDR_LABEL, _pdr)


def _over_time(
    study: Study,
    devices: Collection[DeviceHistory],
    caption: str,
    label: str,
    measure: Callable[[Sequence[Slice]], float],
) -> Plot:
    start, end = study.log.span or (0.0, 0.0)
    if end > start:
        unit, seconds = ("Days", 86_400) if end - start > 3 * 86_400 else ("Hours", 3600)
        x_label = f"{unit} from {datetime.fromtimestamp(start, UTC):%Y-%m-%d %H:%M} UTC"
        length = (end - start) / seconds
    else:
        x_label, length = "Events into the log, which has no usable times", study.log.events
    # Thin slices are merged, or the plot is all noise.
    frames = sum(device.received + device.lost for device in devices)
    width = math.ceil(study.slices / max(1, frames // MIN_SLICE_EVENTS))
    groups = [range(first, min(first + width, study.slices)) for first in range(0, study.slices, width)]
    xs = [(group.start + group.stop) / 2 / study.slices * length for group in groups]
    ys = [measure([d.slices[n] for d in devices for n in group if n in d.slices]) for group in groups]
    return Plot(caption, plots.lines({"": (xs, ys)}, x_label, label, percent=measure is _pdr, from_zero=True))


def _channels(counts: Counter[int], weak: Collection[int], whom: str) -> list[Plot]:
    if not counts:
        return []
    kept = sorted(sorted(counts, key=lambda hz: (hz not in weak, -counts[hz]))[:MAX_BARS])
    names = {hz: f"{hz / 1e6:.9g}" for hz in kept}
    marked = [names[hz] for hz in kept if hz in weak]
    svg = plots.bars({names[hz]: counts[hz] for hz in kept}, "MHz", "Frames received", marked=marked)
    return [Plot(f"Channels. Orange is weak for {whom}." if weak else "Channels. None is weak.", svg)]


def _sf_use(verdicts: Sequence[Verdict], heard: Counter[int]) -> list[Plot]:
    now, then = Counter[int](), Counter[int]()
    for verdict in verdicts:
        if verdict.current and verdict.advice:
            now[verdict.current.sf] += verdict.received + verdict.lost
            then[verdict.advice.sf] += verdict.received + verdict.lost
    rows = {
        label: {f"SF{sf}": count / counts.total() for sf, count in counts.items()}
        for label, counts in (("Whole log", heard), ("At its end", now), ("With the advice", then))
        if counts
    }
    parts = [f"SF{sf}" for sf in range(7, 13)]
    return [Plot("Spreading factors.", plots.stacked(rows, parts, "Share of frames"))] if rows else []
