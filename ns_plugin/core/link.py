"""A belief about one device's link to each gateway that hears it.

A frame's *level* is the SNR that it would have had at full power. Levels scatter around a mean per
gateway. A heard frame is a reading of that; a missed one is a censored reading, or a stray loss
that has nothing to do with signal. Each updates a Gaussian belief by matching moments.
"""

import math
from collections.abc import Mapping

from msgspec import Struct

MAX_PATHS = 4
PRIOR_SPREAD_DB2 = 9.0
PRIOR_SPREAD_FRAMES = 5.0
MIN_SPREAD_DB2 = 1.0
#: Frames over which the spread and the stray losses are remembered.
MEMORY_FRAMES = 200.0
#: How far the mean may wander per frame.
WANDER_DB2 = 0.002
PRIOR_STRAY, PRIOR_HEARD = 0.3, 15.0
#: Accumulated surprise, in standard deviations, at which the link is taken to have changed.
CHANGE_THRESHOLD = 5.0
MAX_MISSES = 24
#: Gateways fade together in part, so each after the best counts for less.
SECOND_GATEWAY_WEIGHT = 0.8

#: Gateway -> level in dB, and whether that was measured rather than guessed.
Levels = Mapping[str, tuple[float, bool]]


def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * 0.7071067811865476)


def copies_missed(miss: float, nb_trans: int) -> float:
    """How many copies of a delivered frame were lost before the first that arrived, on average."""
    weights = [miss**copy for copy in range(nb_trans)]
    return sum(copy * weight for copy, weight in enumerate(weights)) / sum(weights)


class Path(Struct, array_like=True):
    """The link to one gateway."""

    gateway: str
    mean_db: float
    #: Variance of our belief about the mean.
    doubt_db2: float
    heard: float = 0.0
    stray: float = 0.0

    @property
    def stray_rate(self) -> float:
        return (self.stray + PRIOR_STRAY) / (self.stray + self.heard + PRIOR_STRAY + PRIOR_HEARD)


class Link(Struct, array_like=True):
    #: Best first.
    paths: list[Path] = []
    spread_db2: float = PRIOR_SPREAD_DB2
    spread_frames: float = PRIOR_SPREAD_FRAMES
    frames: int = 0
    rise: float = 0.0
    fall: float = 0.0
    #: Set when something happened that a policy should look at now; the policy's caller clears it.
    news: bool = False

    def reach(self, need_db: float) -> float:
        """The chance that one transmission is strong enough for the best-placed gateway."""
        return max((self._clears(path, need_db) for path in self.paths), default=0.0)

    def delivery(self, need_db: float) -> float:
        """The chance that one transmission, which needs level `need_db`, is heard anywhere."""
        miss, weight = 1.0, 1.0
        for path in self.paths:
            miss *= 1 - weight * (1 - path.stray_rate) * self._clears(path, need_db)
            weight = SECOND_GATEWAY_WEIGHT
        return 1 - miss

    def _clears(self, path: Path, need_db: float) -> float:
        return normal_cdf((path.mean_db - need_db) / math.sqrt(path.doubt_db2 + self.spread_db2))

    def hear(self, levels: Levels, need_db: float, nb_trans: int) -> None:
        """Learn from a delivered frame."""
        if nb_trans > 1 and self.paths:
            self._miss_everywhere(need_db, copies_missed(1 - self.delivery(need_db), nb_trans))
        known = 0
        for path in self.paths:
            path.doubt_db2 += WANDER_DB2
            level = levels.get(path.gateway)
            if level is None:
                self._miss(path, need_db, 1.0)
                continue
            known += 1
            if level[1]:
                self._read(path, level[0])
            else:
                self._hit(path, need_db)
        if known < len(levels):
            self._add_paths(levels)
        if len(self.paths) > 1:
            self.paths.sort(key=_worth, reverse=True)
            del self.paths[MAX_PATHS:]
        self.frames += 1

    def lose(self, frames: int, need_db: float, nb_trans: int) -> None:
        """Learn from frames that no gateway heard."""
        for _ in range(min(frames * nb_trans, MAX_MISSES)):
            self._miss_everywhere(need_db, 1.0)
        self.news = True

    def loosen(self, by_db: float) -> None:
        """Admit that the means may be off by about `by_db`."""
        for path in self.paths:
            path.doubt_db2 = max(path.doubt_db2, by_db * by_db)
        self.rise = self.fall = 0.0
        self.news = True

    def shift(self, by_db: float) -> None:
        for path in self.paths:
            path.mean_db += by_db
        self.rise = self.fall = 0.0
        self.news = True

    def forget(self, gateways: frozenset[str]) -> None:
        self.paths = [path for path in self.paths if path.gateway not in gateways]

    def _add_paths(self, levels: Levels) -> None:
        known = {path.gateway for path in self.paths}
        # A gateway that turns up late has missed frames so far, and must earn its trust.
        missed = float(min(self.frames, 20))
        for gateway, (level, measured) in levels.items():
            if gateway not in known:
                self.paths.append(Path(gateway, level, self.spread_db2 if measured else 36.0, 1.0, missed))

    def _read(self, path: Path, level: float) -> None:
        error = level - path.mean_db
        if path is self.paths[0]:
            self._watch_for_change(error / math.sqrt(path.doubt_db2 + self.spread_db2))
        total = path.doubt_db2 + self.spread_db2
        gain = path.doubt_db2 / total
        path.mean_db += gain * error
        path.doubt_db2 *= 1 - gain
        self._learn_spread(min(error * error / total, 12.0) - 1, total, 1.0)
        self._count(path, 1.0, 0.0)

    def _watch_for_change(self, z: float) -> None:
        z = max(-3.0, min(3.0, z))
        self.rise = max(0.0, self.rise + z - 0.75)
        self.fall = max(0.0, self.fall - z - 0.75)
        if self.rise > CHANGE_THRESHOLD or self.fall > CHANGE_THRESHOLD:
            self.loosen(2 * math.sqrt(self.spread_db2))

    def _miss_everywhere(self, need_db: float, weight: float) -> None:
        for path in self.paths:
            self._miss(path, need_db, weight)

    def _miss(self, path: Path, need_db: float, weight: float) -> None:
        total = path.doubt_db2 + self.spread_db2
        z = (need_db - path.mean_db) / math.sqrt(total)
        weak, stray = normal_cdf(z), path.stray_rate
        likelihood = weak + stray * (1 - weak)
        self._bound(path, z, (1 - stray) * _density(z) / likelihood, total, weight)
        self._count(path, 0.0, weight * (1 - weak / likelihood))

    def _hit(self, path: Path, need_db: float) -> None:
        """Heard, by a gateway that cannot say how well. Only losses can place such a link."""
        total = path.doubt_db2 + self.spread_db2
        z = min((need_db - path.mean_db) / math.sqrt(total), 5.0)
        self._bound(path, z, -_density(z) / normal_cdf(-z), total, 1.0)
        path.doubt_db2 += 0.05
        path.stray *= 0.9
        self._count(path, 1.0, 0.0)

    def _bound(self, path: Path, z: float, pull: float, total: float, weight: float) -> None:
        """Apply a one-sided reading; `pull` is the slope of its log-likelihood in `z`."""
        doubt = path.doubt_db2
        path.mean_db -= weight * doubt * pull / math.sqrt(total)
        path.doubt_db2 *= max(0.1, 1 - weight * doubt / total * pull * (pull + z))
        if path is self.paths[0]:
            self._learn_spread(-z * pull, total, weight)

    def _learn_spread(self, excess: float, total: float, weight: float) -> None:
        self.spread_frames = min(self.spread_frames + weight, MEMORY_FRAMES)
        spread = self.spread_db2
        spread += weight * spread * spread / total * excess / self.spread_frames
        self.spread_db2 = max(MIN_SPREAD_DB2, spread)

    @staticmethod
    def _count(path: Path, heard: float, stray: float) -> None:
        keep = 1 - (heard + stray) / MEMORY_FRAMES
        path.heard = path.heard * keep + heard
        path.stray = path.stray * keep + stray


def _density(z: float) -> float:
    return 0.3989422804014327 * math.exp(-0.5 * z * z)


def _worth(path: Path) -> float:
    return path.mean_db - 40 * path.stray_rate
