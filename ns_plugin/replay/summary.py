"""A replay's findings as words, a table and JSON."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from ns_plugin.replay.advice import Prediction, Verdict
from ns_plugin.replay.study import Study
from ns_plugin.report.page import Table, counted

REPEATS = "x2 or x3: send each frame that many times (NbTrans)."


def assumptions(study: Study) -> list[str]:
    """What every prediction rests on."""
    guessed = sorted({d.region.name for d in study.devices.values() if d.region and d.region_guessed})
    radio = (
        f"the {study.options.radio} radio" if study.options.radio else "the region's usual radio (--radio)"
    )
    return [
        "Unless the log shows its LinkADRReq, a device is taken to have sent each frame once, at full power.",
        "Each link stays as it was at the end of the log, and each repeat fades on its own.",
        f"The target is {study.options.target_pdr * 100:g}% delivery (--target-pdr), unless a tag sets one.",
        f"Energy is battery energy, for {radio}.",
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
    """Measured delivery, and the predictions for the advised devices, weighted by frames sent."""
    received, lost = sum(v.received for v in verdicts), sum(v.lost for v in verdicts)
    pairs = [(v.received + v.lost, v.current, v.advice) for v in verdicts if v.current and v.advice]

    def mean(side: Sequence[tuple[int, Prediction]]) -> dict[str, float] | None:
        frames = sum(count for count, _ in side)
        if not frames:
            return None
        return {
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
    lines = [f"Measured: {total['pdr']:.1%} of frames arrived, and {total['lost']:,} were lost."]
    if (now := total["current"]) and (then := total["advice"]):
        change = then["predicted_mj_per_frame"] / now["predicted_mj_per_frame"] - 1
        energy = f"{'rises' if change > 0 else 'falls'} by {abs(change):.0%}" if change else "stays the same"
        lines.append(
            f"Predicted: with this advice, delivery goes from {now['predicted_pdr']:.1%} to "
            f"{then['predicted_pdr']:.1%}, and energy per frame {energy}."
        )
    return lines


def _change(before: float, after: float) -> str:
    return f"{after / before:.1f} times" if after >= 2 * before else f"{after / before - 1:+.0%}"


def _chance(ratio: float) -> str:
    """No estimate can promise 100%."""
    return ">99%" if ratio >= 0.995 else f"{ratio:.0%}"


def setting_text(prediction: Prediction) -> str:
    repeats = f" x{prediction.nb_trans}" if prediction.nb_trans > 1 else ""
    return f"SF{prediction.sf} {prediction.tx_power_dbm:g} dBm{repeats}"


def title(verdict: Verdict) -> str:
    return f"{verdict.dev_eui} ({verdict.name})" if verdict.name else verdict.dev_eui


def _outlook(verdict: Verdict) -> tuple[str, str, str, str]:
    now, then = verdict.current, verdict.advice
    if now is None or then is None:
        return "", "none", "", ""
    if now == then:
        return f"SF{now.sf}", "keep", _chance(now.predicted_pdr), ""
    delivery = " to ".join(dict.fromkeys(_chance(each.predicted_pdr) for each in (now, then)))
    energy = _change(now.predicted_mj_per_frame, then.predicted_mj_per_frame)
    return f"SF{now.sf}", setting_text(then), delivery, energy


def table(verdicts: Sequence[Verdict], *, wide: bool) -> Table:
    """The narrow form fits 80 columns."""
    outlook = ("Now", "Advice", "Predicted delivery", "Predicted energy")
    if not wide:
        rows = [(v.dev_eui, f"{v.pdr:.1%}", *_outlook(v)) for v in verdicts]
        return Table(("Device", "Arrived", *(column.replace(" ", "\n") for column in outlook)), rows)
    full = [
        (v.dev_eui, v.name, f"{v.received:,}", f"{v.lost:,}", f"{v.pdr:.1%}", f"{v.resets:,}", *_outlook(v))
        for v in verdicts
    ]
    return Table(("Device", "Name", "Received", "Lost", "Arrived", "Resets", *outlook), full, labels=2)


def findings(verdict: Verdict) -> list[str]:
    """What a device's row does not say."""
    lines = []
    now, then = verdict.current, verdict.advice
    if now and then and then.dr < now.dr:
        lines.append(f"Slow down from SF{now.sf} to SF{then.sf} (DR{now.dr} to DR{then.dr}).")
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
        "devices": verdicts,
    }


def for_terminal(study: Study, verdicts: Sequence[Verdict], limit: int) -> Iterator[str | Table]:
    yield from headline(verdicts)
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
