"""The verdict on channels: which are far weaker than the rest, for one device or at one gateway.

A lost frame's channel is unknown. But devices hop evenly, so a channel on which few frames arrive is losing
them, even if those that arrive have normal levels. A channel is *sound* if it is not suspected of being weak.
"""

from collections.abc import Collection, Mapping
from functools import cache
from math import inf, log, sqrt

from msgspec import Struct

#: A channel is weak if it delivers under this share of what the sound ones do, or is this much lower.
WEAK_SHARE, WEAK_DB = 0.6, 6.0
#: The standard errors by which a device's count must fall short: to be called weak, and to stay so.
ERRORS_TO_ENTER, ERRORS_TO_STAY = 4.2, 2.0
#: The same for its level, beyond `WEAK_DB`; and the standard deviation of one reading that is assumed.
LEVEL_ERRORS, READING_DB = 1.5, 3.0
#: A single reading this far under the others does not make a channel weak.
OUTLIER_DB = 30.0
#: At a gateway, a CUSUM test sets a channel that delivers this share against a sound one. It breaks even
#: at `WEAK_SHARE`, and decides at this log-likelihood ratio: about 160 frames for one dead channel in eight.
JAMMED_SHARE, THRESHOLD = 0.33, 14.0
#: From this score on, a channel no longer counts among the sound ones that others are set against.
SUSPECT_SCORE = 3.0
#: Frames between two steps of that test, and the frames due on a channel that its figures remember.
STEP_FRAMES, MEMORY_FRAMES = 16, 256.0
#: A channel is in use while devices that hop over it send this share of the frames, on an average that
#: gives each step this weight. Under the last share, what was known of it is forgotten.
IN_USE_SHARE, USE_WEIGHT, FORGOTTEN_SHARE = 0.05, 0.35, 0.005
#: Few frames also arrive on a channel that devices avoid. So a channel is weak only if the gateway has missed
#: this share of the frames that a jam would cost, less this many. At the last deficit the verdict is revoked.
LEAST_COST, SPARED_FRAMES, MAX_DEFICIT_FRAMES = 0.7, 2.0, 32.0
#: A channel is known to have worked once this many frames were heard on it while it was sound.
WORKED_FRAMES = 8.0
MAX_CHANNELS = 96
#: What a frame adds to the score of its own channel, beyond what it adds to the others.
_HEARD = log(JAMMED_SHARE)


def weak_channels(
    rows: Mapping[int, tuple[float, float]],
    weak_before: Collection[int] = (),
    most_missed: float = inf,
    share: float = WEAK_SHARE,
) -> frozenset[int]:
    """The channels on which one device is heard far less often, or at a far lower level, than on its others.

    `rows` has the frames heard on each channel that it hops over, and their mean level. A low count is put
    down to chance unless `most_missed`, the transmissions that may have gone unheard, could explain half.
    """
    half = len(rows) // 2
    if not half:
        return frozenset()
    least = WEAK_SHARE * sum(sorted([count for count, _ in rows.values()])[-half:]) / half
    if not least:
        return frozenset()
    busy = {hz: row for hz, row in rows.items() if row[0] >= least}
    frames = sum(count for count, _ in busy.values())
    upper = sorted([level_db for _, level_db in busy.values()])[len(busy) // 2 :]
    usual, usual_db = frames / len(busy), sum(upper) / len(upper)
    weak = []
    for hz, (count, level_db) in rows.items():
        stays = hz in weak_before
        is_rare = usual - 2 * most_missed <= count < (1.2 if stays else 1) * share * usual
        if is_rare:
            errors = _shortfall(count, frames - count * (hz in busy), len(busy) - (hz in busy))
            is_rare = errors > (ERRORS_TO_STAY if stays else ERRORS_TO_ENTER)
        error_db = 0.0
        if count and not stays:
            error_db = max(LEVEL_ERRORS * READING_DB / sqrt(count), OUTLIER_DB / count - WEAK_DB)
        if is_rare or (count and usual_db - level_db > WEAK_DB + error_db):
            weak.append(hz)
    return frozenset(weak)


def _shortfall(count: float, others: float, channels: int) -> float:
    """By how many standard errors `count` is under its share, beside `others` on as many `channels`."""
    due = (count + others) / (channels + 1)
    deviance = others * log(others / (channels * due)) + (count * log(count / due) if count else 0.0)
    return sqrt(max(0.0, 2 * deviance))


class ChannelEvidence(Struct, array_like=True, gc=False):
    """The test of one channel at one gateway. It starts again, at `since`, whenever its score falls to 0."""

    since: float = 0.0
    #: The log-likelihood ratio that it is jammed.
    score: float = 0.0
    #: Frames that it would have had if it were sound, frames heard on it, and the sum of their levels
    #: against their devices' usual ones.
    due: float = 0.0
    heard: float = 0.0
    total_db: float = 0.0
    #: The frames that the gateway has missed, less most of those that the suspect channels should cost.
    missed: float = 0.0
    #: The share of recent frames that came from devices which hop over it; and those since the last step.
    use: float = 0.0
    new_frames: int = 0
    #: Frames heard on it before `since`, up to `WORKED_FRAMES`.
    heard_before: float = 0.0

    @property
    def share(self) -> float:
        """What it delivers, against a sound channel."""
        return min(1.0, self.heard / self.due) if self.due else 1.0

    def step(self, time: float, missed: float) -> None:
        self.use += USE_WEIGHT * (self.new_frames / STEP_FRAMES - self.use)
        self.new_frames = 0
        if self.score <= 0 or self.use < FORGOTTEN_SHARE:
            self.since = time
            if self.heard_before < WORKED_FRAMES:
                self.heard_before = min(self.heard_before + self.heard, WORKED_FRAMES)
            self.score = self.due = self.heard = self.total_db = self.missed = 0.0
            return
        self.missed = max(self.missed + missed, -MAX_DEFICIT_FRAMES)
        if self.due > MEMORY_FRAMES:
            self.due, self.heard, self.total_db = self.due / 2, self.heard / 2, self.total_db / 2
            self.missed = min(self.missed, self.missed / 2)
        self.score = min(self.score, THRESHOLD)


class Arrivals(Struct, array_like=True, gc=False):
    """A gateway's evidence, pooled over its devices. Each counts only for the channels that it hops over."""

    channels: dict[int, ChannelEvidence] = {}
    #: The verdict. A channel that devices no longer use is not in it.
    weak_hz: frozenset[int] = frozenset()
    #: Since the last step: frames heard, and the amount to add to each channel's `missed`.
    frames: int = 0
    missed: float = 0.0
    #: The channels that are weak or have a high score, and the share of transmissions that they lose.
    suspect_hz: frozenset[int] = frozenset()
    suspect_loss: float = 0.0
    #: When those that had worked began to fail, or 0 if none had.
    onset: float = 0.0
    #: A run of frames from devices that hop over the same channels is added to those channels at once.
    #: Its frames; those of them that were not on a suspect channel; and those that were also strong enough.
    run_hz: frozenset[int] = frozenset()
    run_frames: int = 0
    run_due: int = 0
    run_sound: int = 0

    def evidence(self, hz: int) -> ChannelEvidence:
        """That of one of the `channels`, up to the last frame."""
        self._add_run()
        return self.channels[hz]

    def expect_losses(self, start: float, frames: int, copies: int, hops_hz: Collection[int]) -> None:
        """Take off `missed` what a jam on the suspect channels should have cost a device since `start`.

        It sent `frames`, each up to `copies` times. Frames from before the jam began cost nothing.
        """
        if start >= self.onset:
            loss = self.suspect_loss * len(self.suspect_hz.intersection(hops_hz)) / len(hops_hz)
            self.missed -= LEAST_COST * frames * loss**copies

    def record(self, time: float, hz: int, offset_db: float, hops_hz: Collection[int]) -> bool:
        """Take a frame on `hz`, one of `hops_hz`, `offset_db` above its device's usual level.

        A frame far under that level counts as missed. Returns whether the verdict was renewed.
        """
        if len(hops_hz) != len(self.run_hz) or not self.run_hz.issuperset(hops_hz):
            self._begin_run(time, hops_hz)
        is_sound, is_suspect = offset_db > -WEAK_DB, hz in self.suspect_hz
        self.run_frames += 1
        if not is_suspect:
            self.run_due += 1
            self.run_sound += is_sound
        if (row := self.channels.get(hz)) is not None:
            row.heard += 1
            row.total_db += offset_db
            if is_sound:
                row.score += _HEARD + _score(len(self.run_hz - self.suspect_hz)) if is_suspect else _HEARD
        self.frames += 1
        if self.frames < STEP_FRAMES:
            return False
        self._step(time)
        return True

    def is_unused(self, hz: int) -> bool:
        """Whether devices once hopped over the channel, and almost none does now."""
        return hz in self.channels and self.channels[hz].use < IN_USE_SHARE

    def _begin_run(self, time: float, hops_hz: Collection[int]) -> None:
        self._add_run()
        self.run_hz, channels = frozenset(hops_hz), self.channels
        for hz in hops_hz:
            if hz not in channels and len(channels) < MAX_CHANNELS:
                channels[hz] = ChannelEvidence(time)

    def _add_run(self) -> None:
        if not self.run_frames:
            return
        sound, due, for_sound, for_suspect = len(self.run_hz - self.suspect_hz), 0.0, 0.0, 0.0
        if self.run_due:
            due = self.run_due / sound
            for_sound, for_suspect = self.run_sound * _score(sound - 1), self.run_sound * _score(sound)
        for hz in self.run_hz:
            if (row := self.channels.get(hz)) is not None:
                row.due += due
                row.score += for_suspect if hz in self.suspect_hz else for_sound
                row.new_frames += self.run_frames
        self.run_frames = self.run_due = self.run_sound = 0

    def _step(self, time: float) -> None:
        self._add_run()
        weak = []
        for hz, row in self.channels.items():
            row.step(time, self.missed)
            enters = row.score >= THRESHOLD and row.missed > -SPARED_FRAMES
            stays = row.score and hz in self.weak_hz and row.missed > -MAX_DEFICIT_FRAMES
            if row.use >= IN_USE_SHARE and (enters or stays):
                weak.append(hz)
        self.weak_hz, self.frames, self.missed = frozenset(weak), 0, 0.0
        self.suspect_hz = self.weak_hz.union(
            hz for hz, row in self.channels.items() if row.score > SUSPECT_SCORE
        )
        suspects = [self.channels[hz] for hz in sorted(self.suspect_hz)]
        self.suspect_loss = sum(1 - row.share for row in suspects) / (len(suspects) or 1)
        self.onset = min((row.since for row in suspects if row.heard_before >= WORKED_FRAMES), default=0.0)


@cache
def _score(others: int) -> float:
    """The log-likelihood ratio that a channel is jammed, given a frame on one of `others` sound ones."""
    return log((others + 1) / (others + JAMMED_SHARE))
