"""How a link's mean level moves over hours and days, as a first-order autoregression.

The link estimate follows the present level, but a setting must serve until the next command. On a link
that keeps returning to its usual level, a peak is no reason to speed up, nor a dip to slow down.
"""

from math import sqrt

from msgspec import Struct

#: The level is sampled once in this many frames, and this many samples are remembered.
STEP_FRAMES, MEMORY_STEPS = 16, 24
#: The steps for which a setting must serve.
HORIZON_STEPS = 3
#: The most of a deviation that is expected to pass in that time.
MAX_REVERSION = 0.9
#: A deviation is expected to pass only up to this many of the usual ones. The rest is a lasting change.
USUAL_DEVIATIONS = 3.5
#: The least deviation that is taken for usual.
LEAST_DEVIATION_DB = 1.0


class Trend(Struct, array_like=True, gc=False):
    """Of the mean level at one gateway."""

    gateway: str = ""
    steps: int = 0
    usual_db: float = 0.0
    last_db: float = 0.0
    #: The mean squares of the deviation from the usual level, and of the change in one step.
    variance_db2: float = 0.0
    change_db2: float = 0.0

    def sample(self, gateway: str, level_db: float) -> None:
        if gateway != self.gateway:  # How much levels move carries over to another gateway.
            self.gateway, self.usual_db, self.last_db = gateway, level_db, level_db
        self.steps = min(self.steps + 1, MEMORY_STEPS)
        deviation_db = self._passing_db(level_db)
        lasting_db = level_db - self.usual_db - deviation_db
        change_db = min(abs(level_db - self.last_db), 2 * self._most_db)
        self.usual_db += lasting_db / 2 + deviation_db / self.steps
        self.variance_db2 += (deviation_db**2 - self.variance_db2) / self.steps
        self.change_db2 += (change_db**2 - self.change_db2) / self.steps
        self.last_db = level_db

    def outlook(self, gateway: str, level_db: float) -> tuple[float, float]:
        """The change in the level that is expected over the horizon, and the variance of that change."""
        if not self.variance_db2:
            return 0.0, 0.0
        correlation = max(0.0, 1 - self.change_db2 / (2 * self.variance_db2))
        kept = max(correlation**HORIZON_STEPS, 1 - MAX_REVERSION)
        change_db = (kept - 1) * self._passing_db(level_db) if gateway == self.gateway else 0.0
        return change_db, self.variance_db2 * (1 - kept * kept)

    @property
    def _most_db(self) -> float:
        return USUAL_DEVIATIONS * max(sqrt(self.variance_db2), LEAST_DEVIATION_DB)

    def _passing_db(self, level_db: float) -> float:
        most_db = self._most_db
        return max(-most_db, min(level_db - self.usual_db, most_db))
