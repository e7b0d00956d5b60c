"""What to tell the operator about one device. These structures are the command's JSON."""

from collections.abc import Iterator

from msgspec import Struct, structs

from ns_plugin.core import Limit, caasi
from ns_plugin.replay.adviser import Adviser, Obstacle, Prediction, with_silent_channels
from ns_plugin.replay.agreement import NOTABLE_LOSS
from ns_plugin.replay.readers.fields import NO_DATA_RATE, NO_GATEWAYS
from ns_plugin.replay.study import DeviceHistory, Study

__all__ = ["FEW_FRAMES", "SILENT_FRAMES", "Prediction", "Verdict", "verdicts"]

#: Advice from fewer frames than this is marked as tentative.
FEW_FRAMES = 20
#: A device that ends the log with this many frames overdue is called silent.
SILENT_FRAMES = 20
#: A prediction this far from the delivery measured over this many frames is pointed out.
NOTABLE_ERROR, ENOUGH_FRAMES = 0.1, 100
#: Unexplained loss is pointed out if it is this share of all loss.
NOTABLE_SHARE = 0.2
_OUT_OF_REACH = {
    Obstacle.UNEXPLAINED_LOSS: " while its unexplained loss lasts",
    Obstacle.WEAK_CHANNELS: " while it uses its weak channels",
    Obstacle.BLACKOUTS: " while it loses runs of frames between strong ones, as when a gateway is down",
    Obstacle.LIMITS: " within the limits of its tags or your options",
    Obstacle.DUTY_CYCLE: " within the duty cycle: let it send less",
    Obstacle.SIGNAL: ": move it, its antenna or a gateway",
}
_NO_ADVICE = {
    "unknown_region": "its region is unknown: give --region",
    "data_rate": "its last data rate is not 125 kHz LoRa",
    "fsk": "its last uplink used FSK",
    "lr_fhss": "its last uplink used LR-FHSS",
    "relayed": "its last uplink came through a relay",
    NO_GATEWAYS: "the log has no gateway readings (rxInfo) for it",
    NO_DATA_RATE: "the log gives neither its data rate nor its spreading factor",
}


class Verdict(Struct, frozen=True, kw_only=True):
    #: Its DevEUI, unless `identified_by` is `dev_addr` or `name`.
    dev_eui: str
    identified_by: str = "dev_eui"
    name: str
    region: str | None
    #: Measured over the whole log.
    received: int
    lost: int
    lost_in_outages: int
    pdr: float
    resets: int
    repeats: int
    #: Frames received on each frequency, with 0 for one that should have had some.
    channels_hz: dict[int, int]
    weak_channels_hz: list[int]
    #: Measured at the `current` setting, over up to `study.RECENT_FRAMES` frames, outages aside.
    recent_pdr: float | None = None
    recent_frames: int = 0
    #: The share of frames that it loses at the end for no reason that the log shows.
    unexplained_loss: float | None = None
    #: The last setting. Unless the log shows a LinkADRReq, full power and one transmission are assumed.
    current: Prediction | None
    advice: Prediction | None
    #: Where the advice falls short of the target, the cheapest setting that reaches it, if one does.
    to_reach_target: Prediction | None = None
    notes: list[str]


def verdicts(study: Study) -> list[Verdict]:
    """One for each device, worst delivery first."""
    found = [_verdict(device, study) for device in study.devices.values()]
    return sorted(found, key=lambda verdict: (verdict.pdr, verdict.dev_eui))


def _verdict(device: DeviceHistory, study: Study) -> Verdict:
    channels = with_silent_channels(device, study)
    verdict = Verdict(
        dev_eui=device.dev_eui,
        identified_by=study.log.devices[device.dev_eui].identified_by,
        name=device.name,
        region=device.region.name if device.region else None,
        received=device.received,
        lost=device.lost,
        lost_in_outages=device.lost_in_outages,
        pdr=device.pdr,
        resets=device.resets,
        repeats=device.repeats,
        channels_hz=channels,
        weak_channels_hz=caasi.weak_channels(channels),
        current=None,
        advice=None,
        notes=[*_silence(device, study), *_notes_on_counts(device)],
    )
    if device.region is None or device.unsupported or not device.state.link.paths:
        verdict.notes.append(f"No advice: {_NO_ADVICE.get(device.unsupported, 'no gateway measured it')}.")
        return verdict
    return _advised(verdict, device, Adviser(device, study))


def _advised(verdict: Verdict, device: DeviceHistory, adviser: Adviser) -> Verdict:
    # A few frames predict little. If they all arrived, that is no reason to spend more.
    is_too_early = (device.received < FEW_FRAMES or device.is_counter_stuck) and not device.lost
    advice = adviser.best(may_spend=not is_too_early)
    is_enough = is_too_early or adviser.is_on_target(advice.predicted_pdr)
    verdict = structs.replace(
        verdict,
        recent_pdr=device.recent.pdr,
        recent_frames=device.recent.frames,
        unexplained_loss=adviser.correction.frame_loss,
        current=adviser.current(),
        advice=advice,
        to_reach_target=None if is_enough else adviser.cheapest_on_target(),
    )
    verdict.notes.extend(_notes_on_advice(verdict, device, adviser))
    return verdict


def _notes_on_advice(verdict: Verdict, device: DeviceHistory, adviser: Adviser) -> Iterator[str]:
    assert verdict.current and verdict.advice
    if not device.adr:
        yield "Its ADR bit is off, so only its firmware can take this advice."
    if (limit := adviser.broken_limit()) is not None:
        broken = "the duty cycle" if limit is Limit.DUTY_CYCLE else f"its {limit}"
        yield f"Its present setting breaks {broken}. The advice keeps to it if any setting can."
    if device.received < FEW_FRAMES or device.is_counter_stuck:
        yield f"Tentative: fewer than {FEW_FRAMES} frame{' counter' * device.is_counter_stuck}s."
        return
    unexplained, measured_loss = adviser.correction.frame_loss, 1 - device.recent.pdr
    if (share := min(unexplained, measured_loss)) >= NOTABLE_LOSS and share >= NOTABLE_SHARE * measured_loss:
        yield (
            f"Signal, channels and load do not explain the loss of {share:.0%} of its frames. "
            "A log cannot test whether repeats would help, so the advice spends nothing on that: "
            "check the backhaul, the firmware's counter, and whether the log is complete."
        )
    recent, predicted = device.recent, verdict.current.predicted_pdr
    if recent.frames >= ENOUGH_FRAMES and abs(predicted - recent.pdr) >= NOTABLE_ERROR:
        yield f"Tentative: {recent.pdr:.0%} of its last frames arrived, but {predicted:.0%} is predicted."
    if not (adviser.is_on_target(verdict.advice.predicted_pdr) or verdict.to_reach_target):
        obstacle = adviser.obstacle()
        if obstacle is not Obstacle.SIGNAL or not adviser.is_on_target(min(recent.pdr, device.pdr)):
            yield f"No setting reaches the target{_OUT_OF_REACH[obstacle]}."


def _silence(device: DeviceHistory, study: Study) -> list[str]:
    """Frames lost after the last one heard leave no gap, so a dead device would look perfect."""
    if study.log.span is None or device.received < 2 or device.is_counter_stuck:
        return []
    interval_s = (device.state.time - device.first_time) / (device.received + device.lost - 1)
    silent_s = study.log.span[1] - device.state.time
    if silent_s < max(SILENT_FRAMES * interval_s, 7200):
        return []
    return [f"Not heard in the log's last {silent_s / 3600:,.0f} hours, which its figures leave out."]


def _notes_on_counts(device: DeviceHistory) -> list[str]:
    notes = [f"All its tags are ignored, as {problem}." for problem in device.tag_problems]
    if device.is_counter_stuck:
        notes.append(
            f"Its {device.received:,} uplinks all have one frame counter. Each counts as a frame, though "
            "it may be a repeat, and no loss can be counted."
        )
    if device.lost_in_outages:
        notes.append(
            f"{device.lost_in_outages:,} of its lost frames fell while its gateway or the log was silent."
        )
    if device.never_sent:
        notes.append(
            f"{device.never_sent:,} of its lost frames were probably never sent: its counter jumps while "
            "the time between its uplinks stays the same."
        )
    return notes
