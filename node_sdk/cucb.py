"""The paper's combinatorial bandit, exactly.

Wang et al., "Efficient Resource Allocation Framework for LoRaWAN Network via Online Learning".
"""

from math import log, sqrt

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence


class BaseArms:
    """One dimension of base arms. It works in the caller's own lists, so they can be stored."""

    __slots__ = ("counts", "means")

    def __init__(self, counts: list[int], means: list[float]) -> None:
        self.counts = counts
        self.means = means

    @classmethod
    def fresh(cls, n: int) -> "BaseArms":
        """Return `n` untried arms."""
        return cls([0] * n, [0.0] * n)

    def update(self, index: int, reward: float) -> None:
        """Fold one reward into an arm's running mean."""
        count = self.counts[index] = self.counts[index] + 1
        self.means[index] += (reward - self.means[index]) / count

    def best(self, t: int, allowed: "Iterable[int] | None" = None, c: float = 2.0) -> int:
        """Return the first untried arm, else the one with the highest upper confidence bound."""
        counts, means = self.counts, self.means
        width = c * sqrt(log(t) / 2) if t > 1 else 0.0
        best, top = -1, 0.0
        for index in range(len(counts)) if allowed is None else allowed:
            count = counts[index]
            if not count:
                return index
            bound = means[index] + width / sqrt(count)
            if bound > top or best < 0:
                best, top = index, bound
        if best < 0:
            raise ValueError("no arm is allowed")
        return best


def sf_bonuses(sfs: "Sequence[int]", xi: float = 1.0) -> list[float]:
    """Return the constant term of each spreading factor's reward: its share of the bit rate."""
    rates = [sf / (1 << sf) for sf in sfs]
    total = sum(rates)
    return [xi * rate / total for rate in rates]


def power_bonuses(powers_dbm: "Sequence[float]", eta: float = 1.8) -> list[float]:
    """Return the constant term of each power's reward. The paper sums dBm, not milliwatts."""
    total = sum(powers_dbm)
    if total <= 0:  # Outside the paper's range, where its formula would reward high power.
        return power_bonuses([dbm - min(powers_dbm) + 2 for dbm in powers_dbm], eta)
    return [eta * (1 - dbm / total) for dbm in powers_dbm]


class Cucb:
    """D-LoRa. CD-LoRa is the same with one channel and the spreading factors that CAASI kept."""

    __slots__ = ("channel_arms", "power_arms", "power_bonus", "sf_arms", "sf_bonus", "t")

    def __init__(self, channels: int, sfs: "Sequence[int]", powers_dbm: "Sequence[float]") -> None:
        self.t = 0
        self.channel_arms = BaseArms.fresh(channels)
        self.sf_arms = BaseArms.fresh(len(sfs))
        self.power_arms = BaseArms.fresh(len(powers_dbm))
        self.sf_bonus = sf_bonuses(sfs)
        self.power_bonus = power_bonuses(powers_dbm)

    def choose(self) -> tuple[int, int, int]:
        """Return (channel, SF, power) indices. The best sum is the sum of each dimension's best."""
        t = self.t
        return self.channel_arms.best(t), self.sf_arms.best(t), self.power_arms.best(t)

    def learn(self, choice: tuple[int, int, int], delivered: bool) -> None:
        """Reward the three base arms of one transmission."""
        channel, sf, power = choice
        reward = 1.0 if delivered else 0.0
        self.t += 1
        self.channel_arms.update(channel, reward)
        self.sf_arms.update(sf, reward + self.sf_bonus[sf])
        self.power_arms.update(power, reward + self.power_bonus[power])


# The name in the first release.
Arms = BaseArms
