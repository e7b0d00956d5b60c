"""When to ask for a LinkCheck. A *question* is a LinkCheckReq or a confirmed uplink; a *miss* is one
that goes unanswered.
"""

FULL_POWER_MISSES = 3  # Misses in a row that bring full power; every second one after that, a slower rate.
SEARCHING = 6  # ... every channel in turn, fewer questions, and the end of the service's limits.
DEAD = 12  # ... the slowest rate, and fewer questions still.
_SEARCHING_GAP, _DEAD_GAP = 7, 48  # Uplinks between two questions.
# Uplinks without news before the device asks: two Feedbacks or one Summary, and the wait in the queue.
SILENCE, SUMMARY_SILENCE = 72, 104
_PRICE = 100
_MOST_CREDIT = 3 * _PRICE


class Watchdog:
    """Spends a budget of LinkChecks. Only a long silence or a miss may exceed it."""

    def __init__(self, per_100: int) -> None:
        self._income = per_100
        self._credit = _MOST_CREDIT if per_100 else 0
        self.quiet = 1  # Uplinks since the last question or news of the link.
        self.misses = 0
        self.served = False  # A service sends feedback, so routine questions would be wasted.
        self.silence = SILENCE

    def wants_check(self) -> bool:
        """Return whether the next uplink should ask for a LinkCheck."""
        if self.misses >= SEARCHING:
            return self.quiet >= (_DEAD_GAP if self.misses >= DEAD else _SEARCHING_GAP)
        if self.quiet < (0 if self._income == _PRICE else 1):
            return False
        affordable = self._credit >= _PRICE and not self.served
        return affordable or self.misses > 0 or self.quiet >= self.silence

    def sent(self, asked: bool) -> None:
        """Count an uplink."""
        if self.quiet < 255:
            self.quiet += 1
        if asked:
            # One lost Summary does not show that the service is gone.
            if self.silence == SILENCE and self.quiet > SILENCE:
                self.served = False
            self._credit = max(self._credit - _PRICE, -_MOST_CREDIT)
            self.quiet = 0
        self._credit = min(self._credit + self._income, _MOST_CREDIT)

    def alive(self) -> None:
        """Note that the network can hear the device."""
        if self.misses >= FULL_POWER_MISSES:
            self.look_again()
        self.misses = 0

    def look_again(self) -> None:
        """Ask soon, as the link may have changed."""
        self.served = False
        if self._income:
            self._credit = max(self._credit, _PRICE)

    def missed(self) -> None:
        """Note a frame that was lost, or a question that went unanswered."""
        self.misses = min(self.misses + 1, DEAD)


# The name in the first release.
WORRIED = FULL_POWER_MISSES
