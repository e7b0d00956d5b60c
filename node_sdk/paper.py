"""The paper's bandit for a device: `cucb.Cucb` in Q20 integers, so that C makes the same choices.

With every channel it is D-LoRa; with one channel and the SFs that CAASI kept, CD-LoRa.
"""

from node_sdk.config import MAX_LEVELS, Config
from node_sdk.fixed import indices, isqrt, log2
from node_sdk.regions import SFS

_TWO_LN_2 = 1453635  # With c = 2, the bound c * sqrt(ln t / 2n) is sqrt(2 ln 2 * log2 t / n).
_ETA = 1887437  # 1.8
_LEVELS = len(SFS)  # Where each dimension's arms start: SFs, then power levels, then channels.
_CHANNELS = _LEVELS + MAX_LEVELS


class Paper:
    """Learns only from whether frames arrived, and never forgets."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._t = 0
        self._counts = [0] * (_CHANNELS + config.channels)
        self._arrivals = [0] * (_CHANNELS + config.channels)

    def choose(self, slot: int, limits: tuple[int, int, int, int], watched: bool) -> tuple[int, int, int]:
        """Return the choice within `limits`: masks of channels, SFs and levels, and the loss."""
        channels, sfs, levels, _ = limits
        rates = [SFS[sf] << 5 - sf for sf in range(len(SFS))]
        total = sum(rates[sf] for sf in indices(sfs))
        sf_bonuses = [(rate << 20) // total for rate in rates]
        dbm = self._config.dbm
        if dbm[-1] <= 0:  # Outside the paper's range, where its shares make no sense.
            dbm = [power - dbm[-1] + 2 for power in dbm]
        total = sum(dbm)
        level_bonuses = [_ETA * (total - power) // total for power in dbm]
        width = log2(max(self._t, 1), 20) * _TWO_LN_2
        return (
            self._best(_CHANNELS, channels, [0] * self._config.channels, width),
            self._best(0, sfs, sf_bonuses, width),
            self._best(_LEVELS, levels, level_bonuses, width),
        )

    def arrived(self, choice: tuple[int, int, int], measured: bool, copies: int = 1) -> None:
        """Reward the three base arms of a frame that arrived."""
        self._reward(choice, 1)

    def missed(self, choice: tuple[int, int, int], certain: bool, copies: int = 1) -> None:
        """As in the paper's field test, a missing acknowledgement counts as a loss."""
        self._reward(choice, 0)

    def words(self) -> list[int]:
        """Return what is worth keeping over a reboot."""
        words = [self._t]
        for arm, count in enumerate(self._counts):
            words += [count, self._arrivals[arm]]
        return words

    def load(self, words: list[int]) -> None:
        """Take back what `words()` returned."""
        arms = range(len(self._counts))
        self._t = words[0]
        self._counts = [words[1 + 2 * arm] for arm in arms]
        self._arrivals = [words[2 + 2 * arm] for arm in arms]

    def _reward(self, choice: tuple[int, int, int], reward: int) -> None:
        self._t += 1
        for arm in (_CHANNELS + choice[0], choice[1], _LEVELS + choice[2]):
            self._counts[arm] += 1
            self._arrivals[arm] += reward

    def _best(self, first: int, mask: int, bonuses: list[int], width: int) -> int:
        best, top = 0, -1
        for index in indices(mask):
            count = self._counts[first + index]
            if not count:
                return index
            mean = (self._arrivals[first + index] << 20) // count + bonuses[index]
            bound = mean + isqrt(width // count)
            if bound > top:
                best, top = index, bound
        return best
