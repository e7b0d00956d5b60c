"""Which control frame the device owes the service. At most one waits at a time."""

NOTHING, HELLO, ANSWER, REPORT = 0, 1, 2, 3
_FIRST_HELLO = 2  # The first uplinks go at the slowest rate, where a frame costs 25 times more.
_LONGEST_GAP = 1024
_FIRST_REPORT, _REPORT_EVERY = 64, 255
_TENTHS_MW = (1000, 1259, 1585, 1995, 2512, 3162, 3981, 5012, 6310, 7943)  # At 20 to 29 dBm.


class Outbox:
    """Hello is repeated ever more rarely until a Command answers it."""

    def __init__(self) -> None:
        self.answer_due = False
        self.heard_seq = 0
        self.refused = 0
        self.uplinks = 0
        self._report_at = _FIRST_REPORT
        self._airtime = self._radiated = self._supply = 0
        self.greet()

    def greet(self) -> None:
        """Start saying hello."""
        self._hello_in = _FIRST_HELLO
        self._hello_gap = 0

    def answer(self, seq: int, refused: int) -> None:
        """Owe an answer to a Command, which also shows that a hello got through."""
        self.answer_due, self.heard_seq, self.refused = True, seq, refused
        if self._hello_gap:
            self._hello_in = self._hello_gap = _LONGEST_GAP

    def due(self) -> int:
        """Return the kind of frame to send next."""
        if self.answer_due:
            return ANSWER
        if not self._hello_in:
            return HELLO
        return REPORT if self.uplinks >= self._report_at else NOTHING

    def sent(self, kind: int) -> None:
        """Count an uplink: one of our frames, or NOTHING for the application's."""
        if kind == NOTHING:
            if self._hello_in:
                self._hello_in -= 1
        elif kind == HELLO:
            self._hello_in = self._hello_gap = min(4 * self._hello_gap or 4, _LONGEST_GAP)
        elif kind == ANSWER:
            self.answer_due = False
        else:
            self._report_at = _REPORT_EVERY
            self.uplinks = self._airtime = self._radiated = self._supply = 0

    def spent(self, sf: int, dbm: int, supply: int, copies: int = 1, listen: int = 0) -> None:
        """Add a steered uplink to the next report. Each step of SF doubles its weight.

        Repeats count as more power in the first copy's airtime, as the service cannot see them.
        `listen` is the supply current that would pay for one copy's receive windows at SF7.
        """
        if self.uplinks < _REPORT_EVERY:
            self.uplinks += 1
            self._airtime += 1 << sf
            self._supply += (supply * copies << sf) + listen * (copies - 1)
            self._radiated += _TENTHS_MW[dbm % 10] * 10 // 10 ** (3 - dbm // 10) * copies << sf

    def means(self) -> tuple[float, float]:
        """Return the radiated milliwatts and supply milliamperes to report."""
        return min(self._radiated // self._airtime, 0xFFFF) / 10, min(
            self._supply // self._airtime, 0xFFFF
        ) / 10
