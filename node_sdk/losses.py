"""Loss that a weak signal does not explain, split by whether a repeat cures it.

*Stray* loss, such as a collision, strikes each transmission on its own. *Shared* loss, such as a
backhaul that drops frames, takes a frame with all its repeats. Counts of frames sent once, twice
and three times tell them apart. Probabilities are Q12.
"""

from node_sdk.fixed import isqrt

MOST_COPIES = 3
_STRAY = (16, 40, 80, 130, 200, 300, 440, 640, 900, 1250)
_SHARED = (0, 130, 260, 400, 560, 730, 910, 1100, 1320, 1600, 2000)
_MEMORY = 400 * 16  # Frames behind each count, in Q4.


class Losses:
    """Counts for each number of copies, and the pair of `stray` and `shared` that fits them best."""

    def __init__(self) -> None:
        self.stray = _STRAY[1]
        self.shared = 0
        # Frames, those lost, and the sum of the chances that one copy was too weak; all Q4.
        self._counts = [[0, 0, 0] for _ in range(MOST_COPIES)]

    def add(self, copies: int, frames: int, lost: int, weak: int) -> None:
        """Count whole `frames`, of which `lost` (Q4) were lost. `weak` is the sum of their Q12 chances."""
        counts = self._counts[copies - 1]
        counts[0] += frames << 4
        counts[1] += lost
        counts[2] += (weak + 128) >> 8
        while counts[0] > _MEMORY:
            _fade(counts, 3)

    def forget(self) -> None:
        """Let 32 uplinks pass. While repeated frames are lost too, the counts that tell why fade slowly."""
        failing = sum(16 * lost - frames for frames, lost, _ in self._counts[1:]) > 0
        for counts in self._counts:
            _fade(counts, 7 if failing else 3)

    def of_frame(self, weak: int, copies: int) -> int:
        """Return the chance of losing a frame whose copies are each too weak with chance `weak`."""
        return _frame_loss(weak, copies, self.stray, self.shared)

    def fit(self) -> None:
        """Choose the most probable pair. Shared loss is rare, and only repeats can show it."""
        seen = [
            (copies + 1, frames >> 4, (weak << 12) // frames, isqrt((lost << 12) // frames << 4))
            for copies, (frames, lost, weak) in enumerate(self._counts)
            if frames >= 16
        ]
        lowest = 1 << 30
        for shared in _SHARED if seen and seen[-1][0] > 1 else _SHARED[:1]:
            for i, stray in enumerate(_STRAY):
                # Chi-squared in Q14. The square root of a rate has the variance 1 / (4 * frames).
                misfit = (abs(i - 1) + (13 + 2 * i if shared else 0)) << 13
                for copies, frames, weak, root in seen:
                    if misfit < lowest:
                        error = isqrt(_frame_loss(weak, copies, stray, shared) << 4) - root
                        misfit += frames * error * error
                if misfit < lowest:
                    lowest, self.stray, self.shared = misfit, stray, shared


def either(one: int, other: int) -> int:
    """Return the chance of at least one of two independent events."""
    return one + other - (one * other >> 12)


def _frame_loss(weak: int, copies: int, stray: int, shared: int) -> int:
    loss = miss = either(weak, stray)
    for _ in range(copies - 1):
        loss = loss * miss >> 12
    return either(loss, shared)


def _fade(counts: list[int], shift: int) -> None:
    for i in range(3):
        counts[i] -= (counts[i] + (1 << shift >> 1)) >> shift
