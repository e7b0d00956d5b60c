"""How often a device sends, and from that, which gaps in its frame counter were never sent."""

from math import sqrt

from msgspec import Struct

#: Frames over which the mean interval is remembered.
MEMORY_FRAMES = 64
#: A pause counts as at most this many mean intervals, or an hour.
LONGEST_PAUSE = 8
#: An interval fits the period if it is within this share of a period of a whole number of them.
TOLERANCE = 0.15
#: A device is periodic while this share of its recent intervals fit.
PERIODIC_SHARE = 0.6
#: Under this, an interval says more about queues on the way than about the device.
SHORTEST_PERIOD_S = 5.0
#: Gaps that left no room in time before later ones are called skipped counters.
SKIPS_TO_BELIEVE = 2


class Timing(Struct, array_like=True, gc=False):
    #: Recent seconds, and the frames that were sent in them.
    seconds: float = 0.0
    frames: float = 0.0
    #: The time between two reports, if the device has a timer, and the share of intervals that fit it.
    period_s: float = 0.0
    regularity: float = 0.0
    skips_seen: int = 0

    @property
    def is_periodic(self) -> bool:
        return self.regularity >= PERIODIC_SHARE

    @property
    def interval_s(self) -> float:
        """The mean time between frames, or 0 before the second."""
        return self.period_s if self.is_periodic else self.seconds / self.frames if self.frames else 0.0

    @property
    def least_interval_s(self) -> float:
        """`interval_s` less a standard error, for limits that must hold."""
        if self.is_periodic or not self.frames:
            return min(self.period_s, self.seconds / self.frames) if self.frames else 0.0
        return self.interval_s / (1 + 1 / sqrt(self.frames))

    def observe(self, elapsed_s: float, gap: int) -> int:
        """Take an uplink that follows `gap` missing counters. Returns how many of those were never sent."""
        skipped = self._follow_period(elapsed_s, gap)
        frames = 1 + gap - skipped
        if elapsed_s > 3600 and self.frames:
            elapsed_s = min(elapsed_s, max(3600.0, LONGEST_PAUSE * frames * self.seconds / self.frames))
        kept = 1 - 1 / MEMORY_FRAMES
        self.seconds, self.frames = kept * self.seconds + elapsed_s, kept * self.frames + frames
        return skipped

    def _follow_period(self, elapsed_s: float, gap: int) -> int:
        period_s = self.period_s
        periods = round(elapsed_s / period_s) if period_s else 0
        if not (0 < periods <= gap + 1 and abs(elapsed_s / period_s - periods) <= TOLERANCE):
            self.regularity *= 0.7
            if self.regularity < PERIODIC_SHARE / 2:
                self.period_s, self.regularity = elapsed_s, 0.0
            return 0
        self.period_s += (elapsed_s / periods - period_s) / 8
        self.regularity += (1 - self.regularity) / 8
        if periods > gap or self.regularity < PERIODIC_SHARE or period_s < SHORTEST_PERIOD_S:
            return 0
        self.skips_seen = min(self.skips_seen + 1, SKIPS_TO_BELIEVE + 2)
        return gap + 1 - periods if self.skips_seen > SKIPS_TO_BELIEVE else 0
