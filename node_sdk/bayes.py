"""The default learner: from a belief about the link to a channel, SF, power and repeats.

c/src/bayes.c is the same, bit for bit. Decibels and variances are Q8, probabilities Q12.
"""

from node_sdk.belief import BAD_CHANNEL, DB, Belief
from node_sdk.config import Config
from node_sdk.fixed import indices, isqrt, log2, mask_of
from node_sdk.frames import CHARGE_STEPS_BELOW, SLOTS, LinkEstimate
from node_sdk.losses import either
from node_sdk.normal import below_zero

_TRUSTED_VAR = 12 * DB  # Variance beyond this buys no more margin: a first try at SF12 costs too much.
_NEARLY_BEST = DB  # Channels that rank within this of the best share the traffic,
_MUCH_WORSE = 6 * DB  # and those beyond this take no repeats.
_OPTIMISM, _PESSIMISM = 24, -16  # Standard deviations, in Q4, for and against a channel that is little known.
_PROBE_EVERY = 8
_REPLAN = 64
# Where a channel has interference and the level drifts, deep fades come between two Summaries. Each dB
# of margin short of the first of these then has a price, which grows with the drift up to the second.
_FADE_MARGIN, _FADE_DRIFT_VAR = 16 * DB, 8 * DB
# Costs are in the unit of `Config.energy`. Losing as many frames as the target allows costs the
# first of these; the second prices the loss beyond the target.
_LOSS_PRICE, _SHORTFALL_PRICE = 128, 1792
# Stock ADR acts on the highest SNR so far. It settles at a mean margin of the first of these, less the
# second in Q4 standard deviations. Beyond its loss plus the third, each 6% of frames costs a setting's own
# energy again, so a far device, for which every step is dear, is not left behind.
_STOCK_MARGIN, _STOCK_PEAK, _STOCK_SLACK = 47 * DB // 4, 45, 82
_UNDER_MARGIN, _OVER_BUDGET = 1 << 24, 1 << 26  # Each is worse than any cost before it.


class Bayes(Belief):
    """Hops over its best channels, each with the cheapest setting, and probes one more."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.summarised = False  # Feedback comes by channel, in Summaries.
        self._repeat_mask = self._least_loss = self._fade_price = 0
        self.copies = 1  # Of the latest choice.
        self._plan: list[tuple[tuple[int, int, int], int]] = []
        self._probe: tuple[tuple[int, int, int], int] | None = None
        self._limits = (0, 0, 0, 0)
        self._bounds = (1, 0, 0, 0)
        self._watched = True
        self._staleness = _REPLAN

    def choose(
        self,
        slot: int,
        limits: tuple[int, int, int, int],
        watched: bool,
        bounds: tuple[int, int, int, int] = (1, 0, 0, 0),
    ) -> tuple[int, int, int]:
        """Return the choice within `limits`: masks of channels, SFs and levels, and the loss.

        `slot` is the frame counter. `watched` says that feedback on this uplink is expected; only
        then does exploring pay. `bounds` are the most copies, the least margin in quarter dB, the
        budget as in a Command, and the payload size that it is reckoned for.
        """
        if self._staleness >= _REPLAN or (limits, watched, bounds) != (
            self._limits,
            self._watched,
            self._bounds,
        ):
            self._limits, self._watched, self._bounds = limits, watched, bounds
            self._staleness = 0
            self._make_plan()
        if self._probe and slot % _PROBE_EVERY == _PROBE_EVERY - 1:
            choice, self.copies = self._probe
        else:
            choice, self.copies = self._plan[slot % SLOTS % len(self._plan)]
        return choice

    def replan(self) -> None:
        """Decide afresh before the next uplink."""
        self._staleness = _REPLAN

    def arrived(self, choice: tuple[int, int, int], measured: bool, copies: int = 1) -> None:
        """Learn that a frame arrived."""
        super().arrived(choice, measured, copies)
        self._staleness += 3

    def missed(self, choice: tuple[int, int, int], certain: bool, copies: int = 1) -> None:
        """Learn that a frame was lost or, if not `certain`, that it or its answer was."""
        super().missed(choice, certain, copies)
        self._staleness += 3

    def doubt(self) -> None:
        """Widen the gain's variance, as the link may have changed."""
        super().doubt()
        self.replan()

    def forget(self) -> None:
        """Let 32 uplinks pass. A Summary is easiest to read if the plan was the same throughout."""
        super().forget()
        if not self.summarised:
            self._staleness += 24
            return
        for channel, run in enumerate(self.run):  # A channel found bad only once is soon probed again.
            self.loss[channel] -= self.loss[channel] >> 2 + run

    def adopt(self, link: LinkEstimate, channels: int) -> None:
        """Start from the service's estimate over a mask of channels."""
        super().adopt(link, channels)
        self.replan()

    def single_sf(self, channel: int) -> int:
        """Return the SF index for a frame that is sent once at full power, as in a survey."""
        return self._cheapest(channel, 1, 1)[0][1]

    def repeat_channels(self, first: int) -> int:
        """Return the mask for the repeats of a frame: other channels, unless they are much worse."""
        return self._repeat_mask & ~(1 << first) or self._repeat_mask

    def _make_plan(self) -> None:
        self.losses.fit()
        exploring = self._watched and not self.summarised
        ranked = sorted(
            (self._rank(c, _OPTIMISM if exploring else _PESSIMISM), c) for c in indices(self._limits[0])
        )
        # With Summaries, a best channel that stands alone is joined by the probe.
        least = max(self.config.min_channels, 1 if self.summarised else 2)
        most, best = max(least, 2) if self.summarised else SLOTS, ranked[0][0]
        hop = [c for n, (rank, c) in enumerate(ranked[:most]) if n < least or rank <= best + _NEARLY_BEST]
        self._probe = None
        self._least_loss = min(self.loss[c] for c in hop)
        uneven = max(self.loss) - self._least_loss >= BAD_CHANNEL
        self._fade_price = min(self.drift_var, _FADE_DRIFT_VAR) if uneven else 0
        fit = ranked[: max(len(hop), 2)]
        self._repeat_mask = mask_of(c for rank, c in fit if rank <= best + _MUCH_WORSE)
        levels, copies = self._limits[2], self._bounds[0]
        self._plan = [self._cheapest(channel, levels, copies) for channel in hop]
        others = indices(self._limits[0] & ~mask_of(hop))
        if self.summarised and others:
            rank, channel = min((self._rank(c, _OPTIMISM), c) for c in others)
            if len(hop) == 1 or rank < self._rank(hop[-1], 0):
                self._probe = self._cheapest(channel, levels, copies)

    def _rank(self, channel: int, optimism: int) -> int:
        """Lower is better. `optimism` is the standard deviations, in Q4, that count in a channel's favour."""
        return 2 * self.loss[channel] - self.offset[channel] - optimism * isqrt(self.offset_var[channel])

    def stray(self, channel: int) -> int:
        """Return the chance that a transmission is lost on a channel despite enough signal."""
        excess = self.loss[channel] - self._least_loss
        return either(self.losses.stray, excess if excess >= BAD_CHANNEL + self.losses.shared else 0)

    def _cheapest(self, channel: int, levels: int, most_copies: int) -> tuple[tuple[int, int, int], int]:
        """Return the choice and copies that cost least, with the first copy on `channel`.

        A setting whose mean margin is below zero is taken only if no allowed one is sturdier.
        """
        config = self.config
        _, sfs, _, loss_steps = self._limits
        _, least_margin, budget, _ = self._bounds
        others = self.repeat_channels(channel)
        apart = self._mean_offset(others) - self.offset[channel]
        # Channels that take repeats rank much alike, so one stands for all.
        stray, others_stray = self.stray(channel), self.stray(indices(others)[-1])
        # Repeats share the error of the estimate. Half of its variance stands as two equally likely cases.
        variance = min(self.gain_var + self.offset_var[channel], _TRUSTED_VAR) >> 1
        sixteenth, error = isqrt(self.noise + variance), isqrt(variance) << 4
        allowed = loss_steps * 8
        best, lowest = ((channel, 0, 0), 1), 1 << 30
        sturdiest = indices(sfs)[-1], indices(levels)[0]
        stock = _STOCK_MARGIN - _STOCK_PEAK * isqrt(self.noise + 4 * self.drift_var)
        stock = min(stock, self.margin(channel, *sturdiest))
        tolerated = max(either(below_zero(stock, sixteenth), stray) + _STOCK_SLACK, allowed)
        for sf in indices(sfs):
            if min(config.energy[sf]) >= lowest:
                break
            for level in indices(levels):
                energy, margin = config.energy[sf][level], self.margin(channel, sf, level)
                if energy >= lowest or (margin < 0 and (sf, level) != sturdiest):
                    continue
                low = either(below_zero(margin - error, sixteenth), stray)
                high = either(below_zero(margin + error, sixteenth), stray)
                again_low = either(below_zero(margin + apart - error, sixteenth), others_stray)
                again_high = either(below_zero(margin + apart + error, sixteenth), others_stray)
                for copies in range(1, most_copies + 1):
                    loss = (low + high) * (4096 - self.losses.shared) >> 13  # The rest is lost anyway.
                    cost = energy * copies + loss * _LOSS_PRICE // allowed
                    cost += max(loss - allowed, 0) * _SHORTFALL_PRICE >> 12
                    cost += energy * (max(loss - tolerated, 0) >> 1) >> 7
                    cost += max(_FADE_MARGIN - margin, 0) * self._fade_price >> 13
                    if budget or least_margin:
                        cost = self._bounded(cost, margin, (sf, level, copies))
                    if cost < lowest:
                        best, lowest = ((channel, sf, level), copies), cost
                    low, high = low * again_low >> 12, high * again_high >> 12
        return best

    def _bounded(self, cost: int, margin: int, setting: tuple[int, int, int]) -> int:
        """Keeping to the budget comes first, then keeping the least margin, and then the cost."""
        _, least_margin, budget, size = self._bounds
        if budget:
            sf, level, copies = setting
            over = log2(self.config.charge(sf, level, size) * copies, 4) - CHARGE_STEPS_BELOW - budget
            if over >= 0:
                return _OVER_BUDGET + (over << 20) + cost
        lacking = 64 * least_margin - margin
        return _UNDER_MARGIN + (lacking << 8) + cost if least_margin and lacking > 0 else cost
