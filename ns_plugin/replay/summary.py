"""A replay's findings as words, a table and JSON."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from statistics import fmean
from typing import Any

from ns_plugin.replay.advice import FEW_FRAMES, Prediction, Verdict
from ns_plugin.replay.channel_plans import channel_plans, plan_lines
from ns_plugin.replay.study import Study
from ns_plugin.report.page import NumberCell, ReportTable, counted

REPEATS = "x2 or x3: send each frame that many times (NbTrans)."
#: Delivery at the end of the log is pointed out if it differs by this much from that over all of it.
NOTABLE_CHANGE = 0.1


def assumptions(study: Study) -> list[str]:
    """What every prediction rests on."""
    guessed = sorted({d.region.name for d in study.devices.values() if d.region and d.region_guessed})
    radio = (
        f"the {study.options.radio} radio" if study.options.radio else "the region's usual radio (--radio)"
    )
    margin_db, mah = study.options.margin_db, study.options.battery_mah_per_year
    return [
        "Unless the log shows its LinkADRReq, a device is taken to have sent each frame once, at full power.",
        "Each link stays as it was over its last frames.",
        f"The target is {study.options.target_pdr * 100:g}% delivery (--target-pdr), unless a tag sets one.",
        *([f"The margin is at least {margin_db:g} dB, unless a tag sets one."] if margin_db else []),
        *(
            [f"The battery budget is {mah:g} mAh a year, unless a tag sets one."]
            if mah and study.log.span
            else []
        ),
        f"Energy is what {radio} draws from the battery, without sensors or sleep.",
        *([] if study.log.span else ["The log has no usable times, so energy is per frame, not per year."]),
        *(
            [f"The region, {' or '.join(guessed)}, is a guess from frequencies (--region)."]
            if guessed
            else []
        ),
        *study.log.caveats,
    ]


def describe(study: Study) -> str:
    received = sum(device.received for device in study.devices.values())
    heard = f"{counted(received, 'uplink')} from {counted(len(study.devices), 'device')}"
    if study.log.span is None:
        return heard
    start, end = (f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}" for time in study.log.span)
    return f"{heard}, {start} to {end} UTC"


def totals(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    """Measured delivery, and the predictions for the advised devices: per frame sent, and mAh per device."""
    received, lost = sum(v.received for v in verdicts), sum(v.lost for v in verdicts)
    pairs = [(v.received + v.lost, v.current, v.advice) for v in verdicts if v.current and v.advice]

    def mean(side: Sequence[tuple[int, Prediction]]) -> dict[str, float | None] | None:
        frames = sum(count for count, _ in side)
        if not frames:
            return None
        yearly = [p.predicted_mah_per_year for _, p in side if p.predicted_mah_per_year is not None]
        return {
            "predicted_mah_per_year": fmean(yearly) if yearly else None,
            "predicted_pdr": sum(count * p.predicted_pdr for count, p in side) / frames,
            "predicted_mj_per_frame": sum(count * p.predicted_mj_per_frame for count, p in side) / frames,
        }

    return {
        "received": received,
        "lost": lost,
        "pdr": received / (received + lost),
        "current": mean([(frames, current) for frames, current, _ in pairs]),
        "advice": mean([(frames, advice) for frames, _, advice in pairs]),
    }


def headline(verdicts: Sequence[Verdict]) -> list[str]:
    total = totals(verdicts)
    lines = [
        f"Measured over the whole log: {total['pdr']:.1%} of frames arrived, and {total['lost']:,} were lost."
    ]
    if (now := total["current"]) and (then := total["advice"]):
        change = then["predicted_mj_per_frame"] / now["predicted_mj_per_frame"] - 1
        energy = f"{'rises' if change > 0 else 'falls'} by {abs(change):.0%}" if change else "stays the same"
        lines.append(
            f"Predicted for the end of the log: with this advice, delivery goes from "
            f"{now['predicted_pdr']:.1%} to {then['predicted_pdr']:.1%}, and energy per frame {energy}."
        )
        if now["predicted_mah_per_year"] is not None:
            before, after = (_amount(each["predicted_mah_per_year"]) for each in (now, then))
            whose = "the radio" if len(verdicts) == 1 else "the average device's radio"
            lines.append(f"Battery: {whose} draws {before} mAh a year now, and {after} with this advice.")
    return lines


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def _change(before: Prediction, after: Prediction) -> NumberCell:
    ratio = after.predicted_mj_per_frame / before.predicted_mj_per_frame
    return NumberCell(f"{ratio:.1f}\N{NO-BREAK SPACE}times" if ratio >= 2 else f"{ratio - 1:+.0%}", ratio)


def _chance(prediction: Prediction) -> NumberCell:
    """No estimate can promise 100%."""
    ratio = prediction.predicted_pdr
    return NumberCell(">99%" if ratio >= 0.995 else f"{ratio:.0%}", ratio)


def _energy(prediction: Prediction, per_year: bool) -> str:
    value = prediction.predicted_mah_per_year if per_year else prediction.predicted_mj_per_frame
    return "" if value is None else NumberCell(_amount(value), value)


def setting_text(prediction: Prediction) -> str:
    repeats = f" x{prediction.nb_trans}" if prediction.nb_trans > 1 else ""
    return f"SF{prediction.sf} {prediction.tx_power_dbm:g} dBm{repeats}"


def title(verdict: Verdict) -> str:
    return f"{verdict.dev_eui} ({verdict.name})" if verdict.name else verdict.dev_eui


def _is_kept(now: Prediction, then: Prediction) -> bool:
    """Power indices above the radio's ceiling all give the same."""
    return setting_text(now) == setting_text(then)


def _narrow_row(verdict: Verdict, per_year: bool) -> tuple[str, ...]:
    now, then, start = verdict.current, verdict.advice, (verdict.dev_eui, f"{verdict.pdr:.1%}")
    if now is None or then is None:
        return *start, "", "none", "", ""
    return (
        *start,
        setting_text(now) if now.tx_power_index or now.nb_trans > 1 else f"SF{now.sf}",
        "keep" if _is_kept(now, then) else setting_text(then),
        " to ".join(dict.fromkeys(_chance(each) for each in (now, then))),
        " to ".join(dict.fromkeys(_energy(each, per_year) for each in (now, then))),
    )


def _wide_row(verdict: Verdict, per_year: bool) -> tuple[str, ...]:
    now, then, recent = verdict.current, verdict.advice, verdict.recent_pdr
    received, lost, resets = (
        NumberCell(f"{n:,}", n) for n in (verdict.received, verdict.lost, verdict.resets)
    )
    start = (
        verdict.dev_eui,
        verdict.name,
        received,
        lost,
        NumberCell(f"{verdict.pdr:.1%}", verdict.pdr),
        resets,
    )
    if now is None or then is None:
        return *start, "", "", "", "", "none", "", "", ""
    kept = _is_kept(now, then)
    return (
        *start,
        *(setting_text(now), "" if recent is None else NumberCell(f"{recent:.0%}", recent)),
        *(_chance(now), _energy(now, per_year)),
        *("keep" if kept else setting_text(then), _chance(then), _energy(then, per_year)),
        NumberCell("", 1.0) if kept else _change(now, then),
    )


def table(verdicts: Sequence[Verdict], *, wide: bool) -> ReportTable:
    """The narrow form fits 80 columns."""
    per_year = any(v.current and v.current.predicted_mah_per_year is not None for v in verdicts)
    energy = "mAh a year" if per_year else "mJ a frame"
    if not wide:
        columns = ("Device", "Arrived,\nwhole log", "Now", "Advice", "Predicted,\nat its end", energy)
        return ReportTable(columns, [_narrow_row(verdict, per_year) for verdict in verdicts])
    groups = {
        "": ("Device", "Name"),
        "Measured over the whole log": ("Received", "Lost", "Arrived", "Resets"),
        "At the end of the log": ("Setting", "Measured", "Predicted", energy),
        "With the advice": ("Advice", "Predicted", energy, "Energy"),
    }
    return ReportTable(
        [column for columns in groups.values() for column in columns],
        [_wide_row(verdict, per_year) for verdict in verdicts],
        labels=2,
        sortable=True,
        groups=[(name, len(columns)) for name, columns in groups.items()],
    )


def findings(verdict: Verdict) -> list[str]:
    """What a device's row does not say."""
    lines = []
    now, then, recent = verdict.current, verdict.advice, verdict.recent_pdr
    if now and then and then.dr < now.dr:
        lines.append(f"Slow down from SF{now.sf} to SF{then.sf} (DR{now.dr} to DR{then.dr}).")
    if (
        recent is not None
        and verdict.recent_frames >= FEW_FRAMES
        and abs(recent - verdict.pdr) >= NOTABLE_CHANGE
    ):
        lines.append(
            f"Of its last {verdict.recent_frames} frames {recent:.0%} arrived, "
            f"against {verdict.pdr:.0%} over the whole log."
        )
    if then and (enough := verdict.to_reach_target):
        per_year = enough.predicted_mah_per_year is not None
        cost = f"{_energy(enough, per_year)} {'mAh a year' if per_year else 'mJ a frame'}"
        lines.append(
            f"The advice falls short of the target. The cheapest setting that reaches it is "
            f"{setting_text(enough)}: {_chance(enough)} for {cost}, "
            f"against {_chance(then)} for {_energy(then, per_year)}."
        )
    if weak := verdict.weak_channels_hz:
        named = ", ".join(f"{hz / 1e6:.9g} MHz ({counted(verdict.channels_hz[hz], 'frame')})" for hz in weak)
        lines.append(f"Weak channels: {named}, where the best has {max(verdict.channels_hz.values()):,}.")
    return lines + verdict.notes


def left_out(study: Study) -> list[str]:
    """What the log held besides uplinks and joins."""
    lines = [
        f"Skipped {counted(each.count, 'record')}: {reason} (first at {each.first})."
        for reason, each in study.log.skipped.items()
    ]
    repeats = sum(device.repeats for device in study.devices.values())
    if repeats:
        lines.append(f"Counted once: {counted(repeats, 'repeated uplink')}.")
    if study.log.other_events:
        lines.append(
            f"Passed over: {counted(study.log.other_events, 'event')} of other kinds, such as status."
        )
    return lines


def as_json(study: Study, verdicts: Sequence[Verdict]) -> dict[str, Any]:
    return {
        "skipped": sum(each.count for each in study.log.skipped.values()),
        "skipped_by_reason": study.log.skipped,
        "other_events": study.log.other_events,
        **totals(verdicts),
        "assumptions": assumptions(study),
        "channel_plans": channel_plans(study),
        "devices": verdicts,
    }


def for_terminal(study: Study, verdicts: Sequence[Verdict], limit: int) -> Iterator[str | ReportTable]:
    yield from headline(verdicts)
    yield from plan_lines(channel_plans(study))
    yield table(verdicts[:limit], wide=False)
    if any(verdict.advice and verdict.advice.nb_trans > 1 for verdict in verdicts[:limit]):
        yield from (REPEATS, "")
    if len(verdicts) > limit:
        yield from (f"These are the worst {limit:,} of {len(verdicts):,}; --limit shows more.", "")
    for verdict in verdicts[:limit]:
        if lines := findings(verdict):
            yield from (title(verdict), *(f"  {line}" for line in lines), "")
    yield "The predictions assume:"
    yield from (f"  {line}" for line in assumptions(study))
    yield from ("", *left_out(study))
