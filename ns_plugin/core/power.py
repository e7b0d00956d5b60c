"""What a device really emits, which no frame says: its radio's ceiling, and resets to full power."""

import math

from msgspec import Struct

from ns_plugin.core.link import Levels, Link

TRIAL_FRAMES = 24
#: Log-likelihood ratio at which a jump in level is taken for a return to full power.
RESET_EVIDENCE = 10.0
#: A second jump within this many frames means that the link itself got better.
RESET_TRUCE_FRAMES = 128


class PowerWatch(Struct, array_like=True):
    """Compares levels with what they were before a step in power, or before they began to rise."""

    #: The most that the radio was found to emit; None trusts its profile.
    ceiling_dbm: float | None = None
    gateway: str = ""
    before_db: float = 0.0
    before_doubt_db2: float = 0.0
    #: Readings still to come in the trial of a step, and the sum of their excess so far.
    trial: int = 0
    excess_db: float = 0.0
    evidence: float = 0.0
    truce: int = 0

    def start_trial(self, link: Link) -> None:
        """Power has just been lowered from what we take to be the ceiling."""
        if link.paths:
            self._mark(link)
            self.trial, self.excess_db, self.evidence = TRIAL_FRAMES, 0.0, 0.0

    def judge_step(self, link: Link, levels: Levels, backoff_db: float, ceiling_dbm: float) -> None:
        """Lower the ceiling by as much of the step as did not show."""
        excess = self._excess(levels)
        if excess is None:
            return
        self.trial -= 1
        self.excess_db += excess
        readings = TRIAL_FRAMES - self.trial
        mean = self.excess_db / readings
        error = math.sqrt(self.before_doubt_db2 + link.spread_db2 / readings)
        if readings >= 4 and mean > max(3 * error, 1.5):
            self.ceiling_dbm = ceiling_dbm - min(2 * round(mean / 2), backoff_db)
            self.trial = 0
            self._restore(link)

    def sees_reset(self, link: Link, levels: Levels, backoff_db: float) -> bool:
        """Whether levels have jumped by just what going back to full power would add."""
        if self.truce:
            self.truce -= 1
            return False
        if self.evidence == 0:
            self._mark(link)
        excess = self._excess(levels)
        if excess is None:
            return False
        ratio = backoff_db * (excess - backoff_db / 2) / (self.before_doubt_db2 + link.spread_db2)
        self.evidence = max(0.0, self.evidence + min(ratio, RESET_EVIDENCE / 3))
        if self.evidence < RESET_EVIDENCE:
            return False
        self.evidence, self.truce = 0.0, RESET_TRUCE_FRAMES
        self._restore(link)
        return True

    def _mark(self, link: Link) -> None:
        best = link.paths[0]
        self.gateway, self.before_db, self.before_doubt_db2 = best.gateway, best.mean_db, best.doubt_db2

    def _excess(self, levels: Levels) -> float | None:
        level = levels.get(self.gateway)
        return level[0] - self.before_db if level and level[1] else None

    def _restore(self, link: Link) -> None:
        """Undo what the link learnt from levels that were worked out from the wrong power."""
        for path in link.paths:
            if path.gateway == self.gateway:
                link.shift(self.before_db - path.mean_db)
