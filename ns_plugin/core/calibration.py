"""What was measured at each setting, and the correction that makes predictions agree with it.

The link estimate predicts the loss that signal, channels and collisions cause. Whatever else the counts
show is put down to four causes, by Bayes' rule on a grid. The causes differ in what cures them, so a
step up is an experiment: if the loss stays, it moves to the cause that no setting cures, and the policy
steps back. Old counts fade, so the experiment is repeated now and then.
"""

from math import ceil, exp, log, sqrt

import numpy as np
from msgspec import Struct, structs
from numpy.typing import NDArray

from ns_plugin.core.events import Setting

MAX_SETTINGS = 5
#: Frames over which counts are remembered: at the setting in use, and at the others.
MEMORY_FRAMES, IDLE_MEMORY_FRAMES = 300.0, 1500.0
#: A setting that is left keeps the weight of at most this many frames.
MAX_IDLE_FRAMES = 128.0
#: The most frames between two fits, and the frames that a lost one counts for towards the next.
FIT_FRAMES, FRAMES_PER_LOSS = 64, 6
#: A burst of losses is one event, so a gap counts for no more frames than independent losses would take in
#: a row with this chance, and never for more than this many.
LONG_GAP_CHANCE, MAX_GAP = 0.03, 12
#: An error of this many standard deviations at the setting in use means that older counts are out of date.
CONTRADICTION = 2.5
#: The quantile of `copy_loss` that is taken once repeats have lost this many frames, and `frame_loss` is
#: surely this high.
SCEPTICAL_QUANTILE, LEAST_LOST_WITH_REPEATS, MUCH_FRAME_LOSS = 0.15, 3.0, 0.045

_Grid = NDArray[np.float32]


def _grid(*values: float) -> _Grid:
    return np.array(values, np.float32)


_RATES = _grid(0, 0.01, 0.025, 0.05, 0.08, 0.12, 0.17, 0.23, 0.3, 0.38, 0.47, 0.58, 0.7, 0.85)
_FRAME_PRIOR = _grid(880, 30, 20, 14, 11, 9, 8, 7, 6, 5, 4, 3, 2, 1)
_COPY_PRIOR = _grid(600, 110, 80, 65, 55, 45, 36, 27, 19, 11, 5, 1.5, 0.4, 0.1)
_WASTED, _WASTED_PRIOR = _grid(0, 0.3, 1), _grid(93, 5, 2)
_EXPONENTS = _grid(0.6, 0.8, 1, 1.25, 1.7, 3)
#: With one gateway, and with several, of which the link estimate holds only the best.
_EXPONENT_PRIORS = _grid(0.6, 5, 89, 5, 0.4, 0.03), _grid(2, 6, 55, 24, 9, 4)
_LOG_PRIORS = [
    np.log(np.einsum("f,w,c,e->fwce", _FRAME_PRIOR, _WASTED_PRIOR, _COPY_PRIOR, prior)).reshape(
        len(_RATES), -1
    )
    for prior in _EXPONENT_PRIORS
]
#: The causes on the air, flattened.
_W, _C, _E = (axis.ravel() for axis in np.meshgrid(_WASTED, _RATES, _EXPONENTS, indexing="ij"))
_MOMENTS = np.stack([_C, _W, _W == 1, np.log(_E)])
_C_INDEX = np.searchsorted(_RATES, _C)
#: For each value of `copy_loss`, a mask of the causes with that value or the next on either side.
_NEIGHBOURS = [(abs(_C_INDEX - index) <= 1).astype(np.float32) for index in range(len(_RATES))]
_FRAME_KEPT = (1 - _RATES)[:, None]


class Correction(Struct, frozen=True, array_like=True, gc=False):
    """Posterior means."""

    #: The share of frames lost with all their copies, whatever the setting: in the backhaul, or never sent.
    frame_loss: float = 0.0
    #: The share of transmissions lost, each on its own, for a reason that the link estimate does not hold.
    copy_loss: float = 0.0
    #: The share of frames whose repeats are of no use, and the chance that the device sends none at all.
    wasted_repeats: float = 0.0
    sends_once: float = 0.0
    #: The chance that a transmission is missed is the link estimate's, to this power.
    exponent: float = 1.0

    @property
    def unexplained_loss(self) -> float:
        """The share of single transmissions that neither signal, channels nor collisions account for."""
        return 1 - (1 - self.frame_loss) * (1 - self.copy_loss)

    def frames_lost(self, miss: float, nb_trans: int) -> float:
        """The share of frames lost, where the link estimate gives a transmission this chance of a miss."""
        copy = self.copy_loss + (1 - self.copy_loss) * float(miss**self.exponent)
        on_air = copy**nb_trans + self.wasted_repeats * (copy - copy**nb_trans)
        return self.frame_loss + (1 - self.frame_loss) * on_air

    def explained_share(self, miss: float, nb_trans: int) -> float:
        """The chance that a transmission of a lost frame was one of the link estimate's misses."""
        lost, explained = self.frames_lost(miss, nb_trans), float(miss**self.exponent)
        if not (lost and explained):
            return 0.0
        return (1 - self.frame_loss / lost) * explained / (explained + (1 - explained) * self.copy_loss)

    def untested(self, dead_share: float = 0.0) -> "Correction":
        """For advice from a log, which cannot try a repeat: only loss on dead channels answers to one."""
        copy_loss = min(self.unexplained_loss, dead_share)
        frame_loss = 1 - (1 - self.unexplained_loss) / (1 - copy_loss)
        return Correction(frame_loss, copy_loss, self.wasted_repeats, self.sends_once, self.exponent)


class Measurement(Struct, array_like=True, gc=False):
    """Recent frames at one setting."""

    setting: Setting
    frames: float = 0.0
    lost: float = 0.0
    #: The frames that the link estimate expected to lose, and its latest chance for one.
    expected: float = 0.0
    chance: float = 0.0

    @property
    def miss(self) -> float:
        """The link estimate's chance for one transmission."""
        return float(max(self.expected / self.frames, 1e-9) ** (1 / self.setting.nb_trans))

    def scale(self, by: float) -> None:
        self.frames, self.lost, self.expected = by * self.frames, by * self.lost, by * self.expected


class Calibration(Struct, array_like=True, gc=False):
    #: The setting in use comes first.
    measurements: list[Measurement] = []
    #: None until the first fit.
    correction: Correction | None = None
    #: Frames since the last fit, and the weight of the evidence that they hold.
    frames_since_fit: int = 0
    evidence: int = 0
    #: Set by `repeat_check`: it found nothing against repeats; or the frames for which they count as wasted.
    repeats_checked: bool = False
    repeats_retry_in: int = 0

    def at(self, setting: Setting) -> Measurement:
        """The counts at `setting`, which is now the one in use."""
        measurements = self.measurements
        if measurements and measurements[0].setting == setting:
            return measurements[0]
        found = Measurement(setting)
        for each in measurements[:]:
            if each.setting == setting or not each.frames:
                measurements.remove(each)
                found = each if each.frames else found
            elif each.frames > MAX_IDLE_FRAMES:
                each.scale(MAX_IDLE_FRAMES / each.frames)
        if len(measurements) >= MAX_SETTINGS:
            measurements.remove(min(measurements, key=lambda each: each.frames + 8 * each.lost))
        measurements.insert(0, found)
        return found

    def count(self, measurement: Measurement, delivered: int, lost: int) -> None:
        if lost > 1:
            lost = min(lost, MAX_GAP, ceil(log(LONG_GAP_CHANCE) / log(self.loss_in_use())))
        frames = delivered + lost
        measurement.frames += frames
        measurement.lost += lost
        measurement.expected += frames * measurement.chance
        self.frames_since_fit += frames
        self.evidence += delivered + FRAMES_PER_LOSS * lost

    def loss_in_use(self) -> float:
        """The measured loss at the setting in use, leaning high while few frames are known."""
        now = self.measurements[0] if self.measurements else None
        return 0.5 if now is None else (now.lost + 2) / (now.frames + 4)

    def is_due(self) -> bool:
        """Whether enough is new for another fit: sooner while little is known at the setting in use."""
        return self.evidence >= FIT_FRAMES or self.evidence > self.measurements[0].frames / 2

    def speed_up(self, dr: int, steps: int) -> None:
        """Discount the counts at rates slower than `dr`, as `Link.speed_up` does its stray losses."""
        for each in self.measurements:
            if each.setting.dr < dr and each.setting.nb_trans == 1:
                each.scale(0.5**steps)

    def fit(self, several_gateways: bool) -> None:
        if not self.measurements:
            return
        now, *idle = self.measurements
        now.scale(1 / (1 + self.frames_since_fit / MEMORY_FRAMES))
        for each in idle:
            each.scale(1 / (1 + self.frames_since_fit / IDLE_MEMORY_FRAMES))
        self.frames_since_fit = self.evidence = 0
        self.correction = _posterior_means(self.measurements, several_gateways)
        if idle and now.frames:
            chance = self.correction.frames_lost(now.miss, now.setting.nb_trans)
            if abs(now.lost - now.frames * chance) > CONTRADICTION * sqrt(
                1 + now.frames * chance * (1 - chance)
            ):
                for each in idle:
                    each.scale(0.5)
                self.correction = _posterior_means(self.measurements, several_gateways)
        if self.repeats_retry_in:
            self.correction = structs.replace(self.correction, wasted_repeats=1.0, sends_once=1.0)


def _posterior_means(measurements: list[Measurement], several_gateways: bool) -> Correction:
    """Conditioned on `copy_loss` being near its median, so that repeats are used only if likely to help.

    Where repeats were tried and much loss stayed, a lower quantile is taken. The device then goes back to one
    transmission unless the counts speak against that, and its counts there show what the repeats were worth.
    """
    weights = _LOG_PRIORS[several_gateways].copy()
    for each in measurements:
        if each.frames < 0.5:
            continue
        on_air = copy = _C + (1 - _C) * np.exp(_E * np.float32(log(min(each.miss, 0.999))))
        if each.setting.nb_trans > 1:
            on_air = _W * copy + (1 - _W) * copy**each.setting.nb_trans
        delivered = _FRAME_KEPT * (1 - on_air)
        weights += np.float32(each.frames - each.lost) * np.log(delivered)
        if each.lost:
            weights += np.float32(each.lost) * np.log(np.float32(1.0001) - delivered)
    weights = np.exp(np.maximum(weights - weights.max(), np.float32(-60)))
    by_copy_loss = np.cumsum(np.bincount(_C_INDEX, weights.sum(axis=0)))
    below = by_copy_loss[-1] / 2
    if any(each.setting.nb_trans > 1 and each.lost >= LEAST_LOST_WITH_REPEATS for each in measurements):
        below -= (0.5 - SCEPTICAL_QUANTILE) * weights[_RATES >= MUCH_FRAME_LOSS].sum()
    weights *= _NEIGHBOURS[int(np.searchsorted(by_copy_loss, below))]
    by_frame_loss = weights.sum(axis=1)
    total = float(by_frame_loss.sum())
    copy_loss, wasted, sends_once, log_exponent = (_MOMENTS @ weights.sum(axis=0) / total).tolist()
    return Correction(float(by_frame_loss @ _RATES) / total, copy_loss, wasted, sends_once, exp(log_exponent))
