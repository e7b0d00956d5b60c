"""What a device believes about its link, small enough for a microcontroller.

A frame's SNR at full power is modelled as gain + the channel's offset + noise. The gain and each
offset have a normal belief, updated as in a Kalman filter. So one margin informs every (SF, power)
pair, and a loss is a reading known only to lie below zero. Losses that a weak signal does not
explain count against the channel and in `losses` instead, so they never slow the device down.

A *choice* is (channel, SF index, power level). Decibels and variances are Q8, probabilities Q12.
"""

from node_sdk import normal
from node_sdk.config import Config
from node_sdk.fixed import clamp, divide, indices, isqrt
from node_sdk.frames import LinkEstimate
from node_sdk.losses import Losses

DB = 256
GAIN_VAR = 64 * DB  # Of a link that nothing is known about.
OFFSET_VAR = 6 * DB
LEAST_NOISE, MOST_NOISE = 2 * DB, 100 * DB
MOST_READINGS = 96
BAD_CHANNEL = 512  # A channel that loses this much more than the best has trouble of its own.
_GAIN_DEVIATION = 8 * DB  # The square root of GAIN_VAR.
_KNOWN_VAR = 3 * DB // 2
_MOST_ERROR_SUM = 12 * DB  # About four standard deviations of the running sum of errors.


class Belief:
    """The link's level, its channels and its losses."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.gain = -6 * DB
        self.gain_var = GAIN_VAR
        self.noise = 10 * DB
        self.readings = 6  # How much evidence stands behind `noise`.
        self.offset = [0] * config.channels
        self.offset_var = [OFFSET_VAR] * config.channels
        self.loss = [0] * config.channels  # The share of transmissions lost despite enough signal.
        self.run = [0] * config.channels  # Losses in a row.
        self.losses = Losses()
        self.drift_var = 0  # The variance of the gain's change from one Summary to the next.
        self.usual_gain = self.summaries = 0  # The gain's mean over the Summaries so far, up to a limit.
        self.reverted = 0  # By how much the gain was last moved toward that mean.
        self._error_sum = 0

    def margin(self, channel: int, sf: int, level: int) -> int:
        """Return the margin that a choice is expected to have."""
        dbm = self.config.dbm
        return self.gain + self.offset[channel] + 1920 + 640 * sf - DB * (dbm[0] - dbm[level])

    def weak(self, choice: tuple[int, int, int]) -> int:
        """Return the chance that one transmission is too weak."""
        return normal.below_zero(self.margin(*choice), isqrt(self.noise))

    def untruncated(self, margin: int) -> int:
        """Return the mean margin of all transmissions, given that of those that arrived."""
        deviation = isqrt(self.noise)
        return margin - (normal.mills(normal.untruncated(margin, deviation)) * deviation >> 1)

    def measured(self, channel: int, error: int, frames: int) -> None:
        """Learn that the mean margin of some frames was `error` above what was expected."""
        error = clamp(error, -48 * DB, 48 * DB)
        noise = self.noise // frames + DB // 2
        total = self.gain_var + self.offset_var[channel] + noise
        square = error * error >> 8
        score = divide(error << 4, isqrt(total))
        if square > 12 * total:  # Too far out for noise: the link has changed.
            before = self.offset[channel]
            self.start_over()
            self.widen(square)
            error += before - self.offset[channel]
            # The gain's variance has a limit, and no channel's offset would explain an error beyond it.
            beyond = error - clamp(error, -_GAIN_DEVIATION, _GAIN_DEVIATION)
            self.gain, error = self.gain + beyond, error - beyond
        rest = self.update(channel, noise, error, 256)
        self._learn_noise(rest, min(score * score >> 8, 9 * 256) - 256)
        self._watch(score)

    def arrived(self, choice: tuple[int, int, int], measured: bool, copies: int = 1) -> None:
        """Learn that a frame arrived. Without a margin, that only says it was above zero."""
        channel = choice[0]
        self._count(choice, copies, 0)
        self.loss[channel] -= (self.loss[channel] + 63) >> 6
        self.run[channel] = 0
        if not measured:
            self._censored(choice, 1, 4 * (copies - 1))

    def missed(self, choice: tuple[int, int, int], certain: bool, copies: int = 1) -> None:
        """Learn that a frame was lost or, if not `certain`, that it or its answer was."""
        channel = choice[0]
        loss = self.loss[channel]
        self._count(choice, copies, 16)
        weak = self._censored(choice, -1, loss + (64 if certain else 1024))
        run = min(self.run[channel] + (0 if certain else 1), 3)
        # A loss says more of a channel that is hardly known, and when its repeats were lost too.
        shift = min(run + 2 * (self.offset_var[channel] >= _KNOWN_VAR) + (copies > 1), 4)
        self.loss[channel] += ((4096 - loss) * (256 - weak) >> 8) << shift >> 6
        self.run[channel] = run + 1

    def too_weak(self, choice: tuple[int, int, int]) -> None:
        """Learn from a lost frame only what it says about the signal."""
        self._censored(choice, -1, self.loss[choice[0]] + 64)

    def doubt(self) -> None:
        """Widen the gain's variance, as the link may have changed."""
        self.widen(16 * DB)

    def start_over(self) -> None:
        """Widen every channel's variance so much that each is tried again."""
        self._error_sum = 0
        self.doubt()
        for channel in range(self.config.channels):
            self.offset[channel] >>= 2
            self.offset_var[channel] = 4 * OFFSET_VAR
            self.loss[channel] >>= 1

    def widen(self, variance: int) -> None:
        """Add to the variance of the gain."""
        self.gain_var = min(self.gain_var + variance, GAIN_VAR)

    def forget(self) -> None:
        """Let 32 uplinks pass. Old evidence fades, so a channel once bad is tried again."""
        self.widen(DB // 8)
        self.losses.forget()
        for channel in range(self.config.channels):
            self.offset[channel] -= divide(self.offset[channel], 128)
            self.offset_var[channel] += (OFFSET_VAR - self.offset_var[channel]) >> 6
            self.loss[channel] -= (self.loss[channel] + 63) >> 6

    def link(self, channels: int) -> "LinkEstimate | None":
        """Return the estimate over a mask of channels, if there is one worth handing over."""
        if self.gain_var > 24 * DB:
            return None
        halves = (self.gain + self._mean_offset(channels) + 64) >> 7
        return LinkEstimate(halves / 2, (isqrt(self.noise) >> 2) / 4)

    def adopt(self, link: LinkEstimate, channels: int) -> None:
        """Start from the service's estimate over a mask of channels."""
        self.gain = round(link.snr_db * DB) - self._mean_offset(channels)
        self.gain_var = 3 * DB
        self.noise = clamp(round(link.spread_db * 16) ** 2, LEAST_NOISE, MOST_NOISE)
        self.readings = 8

    def words(self) -> list[int]:
        """Return what is worth keeping over a reboot."""
        words = [self.gain, self.gain_var, self.noise, self.readings, self.losses.stray << 4]
        for c in range(self.config.channels):
            words += [self.offset[c], self.offset_var[c], self.loss[c], self.run[c]]
        return words

    def load(self, words: list[int]) -> None:
        """Take back what `words()` returned."""
        self.gain, self.gain_var, self.noise, self.readings, stray = words[:5]
        self.losses.stray = stray >> 4
        self.losses.add(1, 64, self.losses.stray >> 2, 0)
        for c in range(self.config.channels):
            self.offset[c], self.offset_var[c], self.loss[c], self.run[c] = words[5 + 4 * c : 9 + 4 * c]

    def update(self, channel: int, noise: int, error: int, shrink: int) -> int:
        """Share an error between gain and offset, and return the Q12 share that is left to noise."""
        gain_var, offset_var = self.gain_var, self.offset_var[channel]
        total = gain_var + offset_var + noise
        to_gain, to_offset = (gain_var << 12) // total, (offset_var << 12) // total
        self.gain = clamp(self.gain + ((to_gain * error + 2048) >> 12), -64 * DB, 64 * DB)
        offset = self.offset[channel] + ((to_offset * error + 2048) >> 12)
        self.offset[channel] = clamp(offset, -32 * DB, 32 * DB)
        self.gain_var -= (gain_var * to_gain >> 8) * shrink >> 12
        self.offset_var[channel] -= (offset_var * to_offset >> 8) * shrink >> 12
        return 4096 - to_gain - to_offset

    def _count(self, choice: tuple[int, int, int], copies: int, lost: int) -> None:
        """Count a frame in `losses`, unless its channel is bad or its chance is too little known."""
        channel = choice[0]
        known = self.gain_var < 8 * DB and self.offset_var[channel] < _KNOWN_VAR
        if known and self.loss[channel] - min(self.loss) < BAD_CHANNEL:
            self.losses.add(copies, 1, lost, self.weak(choice))

    def _mean_offset(self, channels: int) -> int:
        offsets = [self.offset[channel] for channel in indices(channels)]
        return divide(sum(offsets), len(offsets))

    def _censored(self, choice: tuple[int, int, int], side: int, other: int) -> int:
        """Learn that a margin lay on one `side` of zero; return the Q8 belief that it did.

        Below zero, `other` is the chance of a loss from another cause. Above, it is the eighths of a
        standard deviation by which the best of a frame's copies is expected to exceed the first.
        """
        channel = choice[0]
        spread = isqrt(self.gain_var + self.offset_var[channel] + self.noise)  # Q4
        eighths = clamp(divide(side * self.margin(*choice), 2 * spread) + (other if side > 0 else 0), -32, 32)
        weight = 256
        if side < 0:
            weak = normal.tail(-eighths) + 1
            weight = (weak << 8) // (weak + (min(other, 4096) * (4097 - weak) >> 12))
        mills = normal.mills(eighths)
        score = side * (mills * weight >> 5)
        rest = self.update(channel, self.noise, score * spread >> 4, normal.shrinkage(eighths) * weight >> 8)
        self._learn_noise(rest, -eighths * mills * weight >> 8)
        self._watch(score)
        return weight

    def _learn_noise(self, share: int, excess: int) -> None:
        """`excess` is by how much a reading's squared error exceeded its expectation, as a Q8 ratio."""
        if self.readings < MOST_READINGS:
            self.readings += 1
        step = (self.noise * share >> 12) * excess >> 8
        self.noise = clamp(self.noise + divide(step, self.readings), LEAST_NOISE, MOST_NOISE)

    def _watch(self, score: int) -> None:
        """Start over on every channel when errors keep falling on one side."""
        self._error_sum += score - (self._error_sum >> 4)
        if not -_MOST_ERROR_SUM < self._error_sum < _MOST_ERROR_SUM:
            self.start_over()
