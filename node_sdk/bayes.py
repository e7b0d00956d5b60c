"""The default learner: a belief about the link, small enough for a microcontroller.

A frame's SNR at full power is modelled as gain + the channel's offset + noise. The gain and each
offset have a normal belief, updated as in a Kalman filter. So one margin informs every (SF, power)
pair, and a loss is a reading known only to lie below zero. Losses that a weak signal does not
explain count against the channel instead, so collisions never slow the device down.

Decibels and variances are Q8, probabilities Q12. c/src/bayes.c is the same, bit for bit.
"""

from node_sdk.config import Config
from node_sdk.fixed import clamp, divide, indices, isqrt
from node_sdk.frames import SLOTS, Link

# The normal distribution: P(X > z) in Q12 for z = 0, 1/8 ... 4, and pdf(z) / cdf(z) in Q5 for
# z = -4, -3.75 ... 4.
# fmt: off
_TAIL = (
    2048, 1844, 1644, 1449, 1264, 1089, 928, 781, 650, 534, 433, 346, 274, 213, 164, 125, 93,
    69, 50, 36, 25, 18, 12, 8, 6, 4, 2, 2, 1, 1, 0, 0, 0,
)
_MILLS = (
    135, 128, 120, 113, 105, 98, 90, 83, 76, 69, 62, 55, 49, 43, 37, 31, 26,
    21, 16, 12, 9, 7, 4, 3, 2, 1, 1, 0, 0, 0, 0, 0, 0,
)
# fmt: on
_DB = 256
_GAIN_VAR = 64 * _DB  # Of a link that nothing is known about.
_OFFSET_VAR = 6 * _DB
_TRUSTED_VAR = 12 * _DB  # Doubt beyond this buys no more margin: a first try at SF12 costs too much.
_NEARLY_BEST = 256  # Channels that score within 1 dB of the best share the traffic.
_DRIFT = 12 * _DB  # About four standard deviations of the running sum of errors.
_REPLAN = 64
_LOSS_PRICE = 256  # Losing as many frames as the target allows costs as much as twice the energy.


def _tail(eighths: int) -> int:
    if eighths < 0:
        return 4096 - _TAIL[min(-eighths, 32)]
    return _TAIL[eighths] if eighths < 32 else 0


class Bayes:
    """Chooses (channel, SF index, power level) for each of the eight slots of the frame counter."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._gain = -2 * _DB
        self._gain_var = _GAIN_VAR
        self._noise = 10 * _DB
        self._readings = 6  # How much evidence stands behind `_noise`.
        self._offset = [0] * config.channels
        self._offset_var = [_OFFSET_VAR] * config.channels
        self._loss = [0] * config.channels  # The share of frames lost despite enough signal.
        self._run = [0] * config.channels  # Losses in a row.
        self._crowding = 0  # The same share over all channels, from sure losses only; Q16.
        self._drift = 0
        self._plan: list[tuple[int, int, int]] = []
        self._limits = (0, 0, 0, 0)
        self._watched = True
        self._staleness = _REPLAN

    def choose(self, slot: int, limits: tuple[int, int, int, int], watched: bool) -> tuple[int, int, int]:
        """Return the choice within `limits`: masks of channels, SFs and levels, and the loss.

        `watched` says that feedback on this uplink is expected. Only then does exploring pay.
        """
        if self._staleness >= _REPLAN or limits != self._limits or watched != self._watched:
            self._limits, self._watched = limits, watched
            self._staleness = 0
            self._plan = [self._settle(channel) for channel in self._hop_set()]
        return self._plan[slot % len(self._plan)]

    def replan(self) -> None:
        """Decide afresh before the next uplink."""
        self._staleness = _REPLAN

    def margin(self, channel: int, sf: int, level: int) -> int:
        """Return the margin that a choice is expected to have."""
        dbm = self._config.dbm
        return self._gain + self._offset[channel] + 1920 + 640 * sf - _DB * (dbm[0] - dbm[level])

    def measured(self, channel: int, error: int, frames: int) -> None:
        """Learn that the mean margin of some frames was `error` above what was expected."""
        error = clamp(error, -48 * _DB, 48 * _DB)
        noise = self._noise // frames + _DB // 2
        total = self._gain_var + self._offset_var[channel] + noise
        square = error * error >> 8
        score = divide(error << 4, isqrt(total))
        if square > 12 * total:  # Too far out for noise: the link has changed.
            before = self._offset[channel]
            self._start_over()
            error += before - self._offset[channel]
        self._update(channel, noise, error, 256, min(score * score >> 8, 9 * 256) - 256)
        self._watch(score)

    def arrived(self, choice: tuple[int, int, int], measured: bool) -> None:
        """Learn that a frame arrived. Without a margin, that only says it was above zero."""
        channel = choice[0]
        self._loss[channel] -= (self._loss[channel] + 63) >> 6
        self._crowding -= self._crowding >> 7
        self._run[channel] = 0
        self._staleness += 3
        if not measured:
            self._censored(choice, 1, 0)

    def missed(self, choice: tuple[int, int, int], certain: bool) -> None:
        """Learn that a frame was lost or, if not `certain`, that it or its answer was."""
        channel = choice[0]
        loss = self._loss[channel]
        weak = self._censored(choice, -1, loss + (64 if certain else 1024))
        run = min(self._run[channel] + (0 if certain else 1), 3)
        self._loss[channel] += ((4096 - loss) * (256 - weak) >> 8) << run >> 6
        if certain:
            self._crowding += 2 * (256 - weak) - (self._crowding >> 7)
        self._run[channel] = run + 1
        self._staleness += 3

    def doubt(self) -> None:
        """Allow that the link is no longer what it was."""
        self._gain_var = min(self._gain_var + 16 * _DB, _GAIN_VAR)
        self._staleness = _REPLAN

    def forget(self) -> None:
        """Let 32 uplinks pass. Old evidence fades, so a channel once bad is tried again."""
        self._gain_var = min(self._gain_var + _DB // 8, _GAIN_VAR)
        self._staleness += 24
        for channel in range(self._config.channels):
            self._offset[channel] -= divide(self._offset[channel], 128)
            self._offset_var[channel] += (_OFFSET_VAR - self._offset_var[channel]) >> 6
            self._loss[channel] -= (self._loss[channel] + 63) >> 6

    def link(self, channels: int) -> "Link | None":
        """Return the estimate over a mask of channels, if there is one worth handing over."""
        if self._gain_var > 2 * _TRUSTED_VAR:
            return None
        halves = (self._gain + self._mean_offset(channels) + 64) >> 7
        return Link(halves / 2, (isqrt(self._noise) >> 2) / 4)

    def adopt(self, link: Link, channels: int) -> None:
        """Start from the service's estimate over a mask of channels."""
        self._gain = round(link.snr_db * _DB) - self._mean_offset(channels)
        self._gain_var = 3 * _DB
        self._noise = clamp(round(link.spread_db * 16) ** 2, 2 * _DB, 100 * _DB)
        self._readings = 8
        self._staleness = _REPLAN

    def words(self) -> list[int]:
        """Return what is worth keeping over a reboot."""
        words = [self._gain, self._gain_var, self._noise, self._readings, self._crowding]
        for c in range(self._config.channels):
            words += [self._offset[c], self._offset_var[c], self._loss[c], self._run[c]]
        return words

    def load(self, words: list[int]) -> None:
        """Take back what `words()` returned."""
        self._gain, self._gain_var, self._noise, self._readings, self._crowding = words[:5]
        for c in range(self._config.channels):
            row = words[5 + 4 * c : 9 + 4 * c]
            self._offset[c], self._offset_var[c], self._loss[c], self._run[c] = row

    def _mean_offset(self, channels: int) -> int:
        offsets = [self._offset[channel] for channel in indices(channels)]
        return divide(sum(offsets), len(offsets))

    def _censored(self, choice: tuple[int, int, int], side: int, other_loss: int) -> int:
        """Learn that a margin lay on one `side` of zero; return the Q8 belief that it did."""
        channel, sf, level = choice
        spread = isqrt(self._gain_var + self._offset_var[channel] + self._noise)  # Q4
        eighths = clamp(divide(side * self.margin(channel, sf, level), 2 * spread), -32, 32)
        weight = 256
        if side < 0:
            weak = _tail(-eighths) + 1
            weight = (weak << 8) // (weak + (min(other_loss, 4096) * (4097 - weak) >> 12))
        mills = _MILLS[(eighths + 33) >> 1]
        shrink = clamp(mills * (mills + 4 * eighths) >> 2, 0, 256)
        score = side * (mills * weight >> 5)
        excess = -eighths * mills * weight >> 8
        self._update(channel, self._noise, score * spread >> 4, shrink * weight >> 8, excess)
        self._watch(score)
        return weight

    def _update(self, channel: int, noise: int, error: int, shrink: int, excess: int) -> None:
        """Share an error between gain and offset; `excess` is its square's excess over expected."""
        gain_var, offset_var = self._gain_var, self._offset_var[channel]
        total = gain_var + offset_var + noise
        to_gain, to_offset = (gain_var << 12) // total, (offset_var << 12) // total
        self._gain = clamp(self._gain + ((to_gain * error + 2048) >> 12), -64 * _DB, 64 * _DB)
        offset = self._offset[channel] + ((to_offset * error + 2048) >> 12)
        self._offset[channel] = clamp(offset, -32 * _DB, 32 * _DB)
        self._gain_var -= (gain_var * to_gain >> 8) * shrink >> 12
        self._offset_var[channel] -= (offset_var * to_offset >> 8) * shrink >> 12
        if self._readings < 96:
            self._readings += 1
        step = (self._noise * (4096 - to_gain - to_offset) >> 12) * excess >> 8
        self._noise = clamp(self._noise + divide(step, self._readings), 2 * _DB, 100 * _DB)

    def _watch(self, score: int) -> None:
        """Start over on every channel when errors keep falling on one side."""
        self._drift += score - (self._drift >> 4)
        if not -_DRIFT < self._drift < _DRIFT:
            self._start_over()

    def _start_over(self) -> None:
        """Doubt every channel so much that each is worth another look."""
        self._drift = 0
        self.doubt()
        for channel in range(self._config.channels):
            self._offset[channel] >>= 2
            self._offset_var[channel] = 4 * _OFFSET_VAR
            self._loss[channel] >>= 1

    def _hop_set(self) -> list[int]:
        """Return the channels to use, best first. Doubt is in a channel's favour when watched."""
        hope = 24 if self._watched else -8
        ranked = sorted(
            (2 * self._loss[c] - self._offset[c] - hope * isqrt(self._offset_var[c]), c)
            for c in indices(self._limits[0])
        )
        least, cut = max(self._config.min_channels, 2), ranked[0][0] + _NEARLY_BEST
        return [c for n, (rank, c) in enumerate(ranked[:SLOTS]) if n < least or rank <= cut]

    def _settle(self, channel: int) -> tuple[int, int, int]:
        """Return the cheapest choice on a channel, with a price on loss that rises beyond the target.

        The price of energy is its logarithm, so a far device is not starved to save power.
        Each slower SF doubles the time on air, and so is charged the collisions seen so far.
        """
        _, sfs, levels, loss_steps = self._limits
        allowed = loss_steps * 8
        doubt = min(self._gain_var + self._offset_var[channel], _TRUSTED_VAR)
        eighth = 2 * isqrt(doubt + self._noise)
        slowing = self._crowding * 24 // allowed
        dbm, costs = self._config.dbm, self._config.costs
        best, lowest = (channel, 0, 0), 1 << 30
        for sf in range(len(costs)):
            if not sfs >> sf & 1:
                continue
            if min(costs[sf]) + slowing * sf >= lowest:
                break
            margin = self.margin(channel, sf, 0) - _DB * dbm[0]
            for level, cost in enumerate(costs[sf]):
                if levels >> level & 1:
                    loss = _tail((margin + _DB * dbm[level]) // eighth)
                    cost += loss * _LOSS_PRICE // allowed + slowing * sf
                    if loss > 2048:  # Probably out of reach: only more margin counts.
                        cost = (1 << 24) - margin - _DB * dbm[level]
                    elif loss > allowed:
                        cost += (loss - allowed) >> 1
                    if cost < lowest:
                        best, lowest = (channel, sf, level), cost
        return best
