"""When to ask the network for a sign of life, and how worried to be when none comes."""

WORRIED = 3  # Misses in a row that bring full power; every second one after that, a slower rate.
SEARCHING = 6  # ... every channel in turn, and the end of the service's limits.
DEAD = 12  # ... the slowest rate, and a question only every 32 uplinks.
_SILENCE = 72  # Two feedback windows and their wait in the queue. Stock ADR asks after 64.
_PRICE = 100
_MOST_CREDIT = 3 * _PRICE


class Watchdog:
    """Spends a budget of LinkChecks. Only silence and a link in doubt may overdraw it."""

    def __init__(self, per_100: int) -> None:
        self._income = per_100
        self._credit = _MOST_CREDIT if per_100 else 0
        self.quiet = 1  # Uplinks since the last question or news of the link.
        self.misses = 0
        self.served = False  # A service sends feedback, so routine questions would be wasted.

    def wants_check(self) -> bool:
        """Return whether the next uplink should ask for a LinkCheck."""
        if self.misses >= DEAD:
            return self.quiet >= 32
        if self.quiet < (0 if self._income == _PRICE else 1):
            return False
        affordable = self._credit >= _PRICE and not self.served
        return affordable or self.misses > 0 or self.quiet >= _SILENCE

    def sent(self, asked: bool) -> None:
        """Count an uplink."""
        if self.quiet < 255:
            self.quiet += 1
        if asked:
            self.served = self.served and self.quiet <= _SILENCE
            self._credit = max(self._credit - _PRICE, -_MOST_CREDIT)
            self.quiet = 0
        self._credit = min(self._credit + self._income, _MOST_CREDIT)

    def alive(self) -> None:
        """Note that the network can hear the device."""
        if self.misses >= WORRIED and self._income:  # Look again soon at what has changed.
            self._credit = _PRICE
        self.misses = 0

    def missed(self) -> None:
        """Note a frame that was lost, or a question that went unanswered."""
        self.misses = min(self.misses + 1, DEAD)
