"""The bandits that the paper measures itself against. Each arm is one (channel, SF, power)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

Choice = tuple[int, int, int]


class RandomChoice:
    def __init__(self, arms: Sequence[Choice], uniform: Callable[[], float]) -> None:
        self._arms, self._uniform = arms, uniform

    def choose(self) -> Choice:
        return self._arms[int(self._uniform() * len(self._arms))]

    def learn(self, choice: Choice, delivered: bool) -> None:
        """It learns nothing."""


class Ucb1:
    """NaiveMAB, the paper's Algorithm 1: every arm once, then the highest upper confidence bound."""

    def __init__(self, arms: Sequence[Choice], c: float = 2.0) -> None:
        self._arms, self._c = arms, c
        self._t = self._arm = 0
        self._counts, self._wins = [0] * len(arms), [0] * len(arms)
        self._means, self._widths = np.zeros(len(arms)), np.zeros(len(arms))

    def choose(self) -> Choice:
        if self._t < len(self._arms):
            self._arm = self._t
        else:
            bounds = self._widths * (self._c * math.sqrt(math.log(self._t) / 2))
            bounds += self._means
            self._arm = int(bounds.argmax())
        return self._arms[self._arm]

    def learn(self, choice: Choice, delivered: bool) -> None:
        self.learn_batch(1, delivered)

    def learn_batch(self, sent: int, arrived: int) -> None:
        """Learn from several packets, all sent with the last choice."""
        arm = self._arm
        self._t += sent
        self._counts[arm] += sent
        self._wins[arm] += arrived
        self._means[arm] = self._wins[arm] / self._counts[arm]
        self._widths[arm] = self._counts[arm] ** -0.5


class MixMab:
    """MIX-MAB (Azizi et al., 2022): EXP3 with successive elimination, in epochs that grow.

    An epoch tries every arm `ROUNDS` times in turn, then draws by EXP3, dropping a drawn arm whose
    probability is under half the highest. It ends, keeping the weights, when one arm has been
    used more than `EPOCH_USES` times the epoch's number. `horizon` is the expected number of packets.
    """

    ROUNDS = 5
    EPOCH_USES = 100

    def __init__(self, arms: Sequence[Choice], horizon: float, uniform: Callable[[], float]) -> None:
        count = len(arms)
        self._arms, self._uniform = arms, uniform
        self._gamma = min(1.0, math.sqrt(count * math.log(count) / ((math.e - 1) * horizon)))
        #: Weights are kept summing to 1, and `_odds` are EXP3's probabilities, 0 for a dropped arm.
        self._weights = np.full(count, 1 / count)
        self._epoch = self._arm = 0
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self._epoch += 1
        self._turn = 0
        self._counts = [0] * len(self._arms)
        self._alive = np.ones(len(self._arms))
        self._reweigh()

    def _reweigh(self) -> None:
        self._odds = (self._weights * (1 - self._gamma) + self._gamma / len(self._arms)) * self._alive
        self._ladder = self._odds.cumsum()

    def choose(self) -> Choice:
        if self._turn < self.ROUNDS * len(self._arms):
            self._arm = self._turn % len(self._arms)
        else:
            self._arm = int(self._ladder.searchsorted(self._uniform() * self._ladder[-1], "right"))
        return self._arms[self._arm]

    def learn(self, choice: Choice, delivered: bool) -> None:
        arm = self._arm
        self._turn += 1
        self._counts[arm] += 1
        if delivered:
            chance = self._odds[arm] / self._ladder[-1]
            gain = self._weights[arm] * math.expm1(self._gamma / (len(self._arms) * chance))
            self._weights[arm] += gain
            self._weights /= 1 + gain
            self._reweigh()
        if self._counts[arm] > self._epoch * self.EPOCH_USES:
            self._begin_epoch()
        elif self._counts[arm] > self.ROUNDS and self._odds[arm] < self._odds.max() / 2:
            self._alive[arm] = 0
            self._reweigh()
