"""Steered devices against their control group.

A device counts in the group that chance gave it, whether or not it could be steered: leaving out the
difficult ones from one group alone would flatter it.
"""

import math
import time
from collections import defaultdict
from collections.abc import AsyncIterable, Sequence
from typing import NamedTuple

import numpy as np

from ns_plugin.control.contrast import MIN_DEVICES, Values, contrast
from ns_plugin.control.devices import timestamp
from ns_plugin.control.names import is_called
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.trial import Score, is_steered
from ns_plugin.service.census import is_silent
from ns_plugin.store.codec import Record

#: With fewer devices, a group is likely to lack the rare bad links, so its interval is too narrow.
SOUND_DEVICES = 30
#: Frames per device before which the cost of the first commands weighs heavily.
SETTLED_FRAMES = 50
#: Frames that an earlier figure needs to be worth adjusting for.
_EARLIER_FRAMES = 3


class Subject(NamedTuple):
    score: Score
    steered: bool
    silent: bool = False
    application: str = ""


async def list_trials(records: AsyncIterable[tuple[str, Record]], application: str) -> list[pb.Trial]:
    """Applications and profiles that have the same mode and percentage count as one trial."""
    scopes: dict[tuple[str, str], list[Subject]] = defaultdict(list)
    now = time.time()
    async for dev_eui, record in records:
        score, origin = record.score, record.origin
        # Without the plugin neither group can be steered.
        if score is None or not (record.uses_plugin or score.ended):
            continue
        if not application or is_called(application, origin.application_id, origin.application):
            silent = not score.ended and is_silent(record.device, now)
            subject = Subject(score, is_steered(dev_eui, score.trial), silent, origin.application)
            scopes[origin.application_id, origin.profile_id].append(subject)
    trials: dict[str, list[Subject]] = defaultdict(list)
    for subjects in scopes.values():
        # A device that has not sent since the percentage changed still has its score from before.
        latest = max(subjects, key=lambda subject: subject.score.since).score.trial
        trials[latest] += [subject for subject in subjects if subject.score.trial == latest]
    return sorted(map(judge, trials.values()), key=lambda trial: -trial.since.seconds)


def judge(subjects: Sequence[Subject]) -> pb.Trial:
    mode, _, percent = subjects[0].score.trial.partition(" ")
    trial = pb.Trial(
        mode=mode,
        percent=float(percent.rstrip("%")),
        applications=sorted({subject.application for subject in subjects}),
        since=timestamp(min(subject.score.since for subject in subjects)),
        until=timestamp(max(subject.score.until for subject in subjects)),
        ended=2 * sum(subject.score.ended for subject in subjects) > len(subjects),
        steered=_group([subject for subject in subjects if subject.steered]),
        control=_group([subject for subject in subjects if not subject.steered]),
        pdr_difference=_pdr_difference([subject for subject in subjects if subject.score.received]),
        ee_ratio=_ee_ratio([subject for subject in subjects if subject.score.bits]),
    )
    trial.warnings.extend(_warnings(trial.steered, trial.control))
    return trial


def _group(subjects: Sequence[Subject]) -> pb.Group:
    scores = [subject.score for subject in subjects if subject.score.received]
    efficiencies = [math.log(score.bits / score.battery_mj) for score in scores if score.bits]
    return pb.Group(
        devices=len(scores),
        silent=sum(subject.silent for subject in subjects),
        frames=sum(score.received + score.lost for score in scores),
        pdr=sum(s.received / (s.received + s.lost) for s in scores) / len(scores) if scores else None,
        ee_bits_per_mj=math.exp(sum(efficiencies) / len(efficiencies)) if efficiencies else None,
        power_assumed=sum(score.doubt_mj > 0.05 * score.battery_mj for score in scores),
    )


def _earlier(subjects: Sequence[Subject]) -> Values:
    """Rows of received, lost, bits and mJ; NaN for a device that was hardly seen."""
    before = np.array([subject.score.before for subject in subjects], dtype=float).reshape(-1, 4)
    before[(before[:, 0] < _EARLIER_FRAMES) | (before[:, 2] == 0)] = np.nan
    return before.T


def _pdr_difference(subjects: Sequence[Subject]) -> pb.Estimate | None:
    steered = np.array([subject.steered for subject in subjects], dtype=bool)
    received = np.array([subject.score.received for subject in subjects], dtype=float)
    frames = received + [subject.score.lost for subject in subjects]
    # If no device lost a frame the variance is zero, but so few frames do not prove a perfect link.
    least_variance = 0.0
    for group in (steered, ~steered):
        if group.any():
            pdr = (received[group].sum() + 2) / (frames[group].sum() + 4)
            least_variance += pdr * (1 - pdr) * (1 / frames[group]).sum() / group.sum() ** 2
    received_before, lost_before, _, _ = _earlier(subjects)
    before = received_before / (received_before + lost_before)
    found = contrast(received / frames, steered, before, least_variance)
    if found is None:
        return None
    value, low, high = np.clip(found, -1, 1)
    return pb.Estimate(value=value, low=low, high=high)


def _ee_ratio(subjects: Sequence[Subject]) -> pb.Estimate | None:
    """Where a power had to be assumed, each end of the interval takes the truth that is worst for it."""
    steered = np.array([subject.steered for subject in subjects], dtype=bool)
    scores = [subject.score for subject in subjects]
    assumed = np.log([score.bits / score.battery_mj for score in scores])
    at_best = np.log([score.bits / (score.battery_mj - score.doubt_mj) for score in scores])
    _, _, bits_before, mj_before = _earlier(subjects)
    before = np.log(bits_before / mj_before)
    cases = (assumed, np.where(steered, assumed, at_best), np.where(steered, at_best, assumed))
    found = [interval for values in cases if (interval := contrast(values, steered, before))]
    if not found:
        return None
    # The estimate itself gives the control group the benefit of the doubt.
    return pb.Estimate(
        value=math.exp(found[1].value),
        low=math.exp(min(interval.low for interval in found)),
        high=math.exp(max(interval.high for interval in found)),
    )


def _warnings(steered: pb.Group, control: pb.Group) -> list[str]:
    smaller, lines = min(steered.devices, control.devices), []
    if smaller < MIN_DEVICES:
        return [f"a comparison needs {MIN_DEVICES} devices in each group that have sent twice in the trial"]
    if smaller < SOUND_DEVICES:
        lines.append(f"a group has under {SOUND_DEVICES} devices: the PDR interval may miss a rare bad link")
    if steered.frames < SETTLED_FRAMES * steered.devices:
        lines.append(f"devices have sent under {SETTLED_FRAMES} frames each: they are still settling")
    if steered.silent or control.silent:
        lines.append(
            f"{steered.silent} steered and {control.silent} control devices are silent, and their losses "
            "count only once they are heard again: see `cdlora devices --status silent`"
        )
    if control.power_assumed:
        lines.append(
            f"the power of {control.power_assumed} control devices is unknown: their EE takes it to be full, "
            "the difference takes it to be the lowest, and the interval covers both"
        )
    return lines
