"""The choices behind recent uplinks, kept until feedback says what became of them."""

from node_sdk import summaries
from node_sdk.bayes import Bayes
from node_sdk.fixed import divide
from node_sdk.frames import SLOTS, SUMMARY_WINDOW, Feedback, Summary

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from node_sdk.paper import Paper

_LAG = 8  # Uplinks for which feedback may wait in the queue.
DEPTH = SUMMARY_WINDOW + _LAG


class History:
    """Each uplink teaches at most once, so repeated and overlapping feedback is harmless."""

    def __init__(self) -> None:
        self.fcnt = -1  # The low 16 bits of the newest counter, or -1 before the first uplink.
        self._head = 0
        self._choices: list[tuple[int, int, int] | None] = [None] * DEPTH
        self._copies = bytearray(DEPTH)
        self._open = bytearray(DEPTH)
        self._unsummarised = 0  # Counters since the newest that a Summary covered.

    def follows(self, fcnt: int) -> bool:
        """Return whether a counter can belong to the same session as the last one."""
        return self.fcnt < 0 or (fcnt - self.fcnt) & 0xFFFF <= 1024

    def add(self, fcnt: int, choice: "tuple[int, int, int] | None", is_open: bool, copies: int = 1) -> None:
        """Record an uplink. `choice` is None if the SDK did not steer it."""
        steps = min((fcnt - self.fcnt) & 0xFFFF, DEPTH)
        self._unsummarised = min(self._unsummarised + steps, DEPTH)
        for _ in range(steps):
            self._head = (self._head + 1) % DEPTH
            self._choices[self._head] = None
        self.fcnt = fcnt & 0xFFFF
        self._choices[self._head] = choice
        self._copies[self._head] = copies
        self._open[self._head] = is_open

    def skip_summary(self) -> None:
        """Refuse a Summary of the uplinks so far. The link was lost in them, so it would mislead."""
        self._unsummarised = 0

    def teach(self, feedback: Feedback, learner: "Bayes | Paper") -> bool:
        """Pass on what is new in `feedback`; return whether anything was."""
        lag = (self.fcnt - feedback.fcnt) & 0x7FF
        ages = range(min(feedback.count, DEPTH - lag) - 1, -1, -1)
        if isinstance(learner, Bayes):
            for slot in range(SLOTS):
                arrived = [
                    (self._head - lag - age) % DEPTH
                    for age in ages
                    if (feedback.fcnt - age) % SLOTS == slot and feedback.arrived >> age & 1
                ]
                self._teach_margin(arrived, feedback.margins_db[slot], learner)
        news = False
        for age in ages:
            at = (self._head - lag - age) % DEPTH
            choice = self._choices[at]
            if choice is not None and self._open[at]:
                self._open[at], news = False, True
                if feedback.arrived >> age & 1:
                    learner.arrived(choice, True, self._copies[at])
                else:
                    learner.missed(choice, True, self._copies[at])
        return news

    def teach_summary(self, summary: Summary, learner: Bayes) -> bool:
        """Pass on a Summary, if all the uplinks that it covers are remembered and new."""
        lag = (self.fcnt - summary.fcnt) & 0x7FF
        if lag + summary.count > self._unsummarised:
            return False
        self._unsummarised = lag
        sent: dict[tuple[int, int, int, int], int] = {}
        balance = 0  # Frames whose fate was unknown, less those whose fate was known.
        for age in range(lag, lag + summary.count):
            at = (self._head - age) % DEPTH
            choice = self._choices[at]
            if choice is not None:
                key = (choice[0], choice[1], choice[2], self._copies[at])
                sent[key] = sent.get(key, 0) + 1
                balance += 1 if self._open[at] else -1
                self._open[at] = False
        if sent:
            summaries.teach(learner, summary, sent, balance < 0)
        return bool(sent)

    def _teach_margin(self, places: list[int], margin_db: int, learner: Bayes) -> None:
        """Compare a slot's mean margin with the mean expected, and credit its newest channel."""
        expected = frames = 0
        channel, margin = -1, margin_db * 256
        for at in places:
            choice = self._choices[at]
            if choice is None:  # The mean includes a frame whose power we do not know.
                return
            expected += learner.margin(*choice)
            if self._open[at]:
                frames = frames + 1 if choice[0] == channel else 1
                channel = choice[0]
        if frames:
            if self._copies[places[-1]] > 1:  # No loss will tell of the copies that were too weak.
                margin = learner.untruncated(margin)
            learner.measured(channel, margin - divide(expected, len(places)), frames)
