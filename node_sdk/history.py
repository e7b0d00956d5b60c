"""The choices behind recent uplinks, kept until feedback says what became of them."""

from node_sdk.bayes import Bayes
from node_sdk.fixed import divide
from node_sdk.frames import SLOTS, Feedback
from node_sdk.paper import Paper

DEPTH = 40  # A window of 32, and 8 uplinks for the feedback to wait in the queue.


class History:
    """Each uplink teaches at most once, so repeated and overlapping feedback is harmless."""

    def __init__(self) -> None:
        self.fcnt = -1  # The low 16 bits of the newest counter, or -1 before the first uplink.
        self._head = 0
        self._choices: list[tuple[int, int, int] | None] = [None] * DEPTH
        self._open = [False] * DEPTH

    def follows(self, fcnt: int) -> bool:
        """Return whether a counter can belong to the same session as the last one."""
        return self.fcnt < 0 or (fcnt - self.fcnt) & 0xFFFF <= 1024

    def add(self, fcnt: int, choice: "tuple[int, int, int] | None", is_open: bool) -> None:
        """Record an uplink. `choice` is None if the SDK did not steer it."""
        for _ in range(min((fcnt - self.fcnt) & 0xFFFF, DEPTH)):
            self._head = (self._head + 1) % DEPTH
            self._choices[self._head] = None
        self.fcnt = fcnt & 0xFFFF
        self._choices[self._head] = choice
        self._open[self._head] = is_open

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
                    learner.arrived(choice, True)
                else:
                    learner.missed(choice, True)
        return news

    def _teach_margin(self, places: list[int], margin_db: int, learner: Bayes) -> None:
        """Compare a slot's mean margin with the mean expected, and credit its newest channel."""
        expected = frames = 0
        channel = -1
        for at in places:
            choice = self._choices[at]
            if choice is None:  # The mean includes a frame whose power we do not know.
                return
            expected += learner.margin(*choice)
            if self._open[at]:
                frames = frames + 1 if choice[0] == channel else 1
                channel = choice[0]
        if frames:
            learner.measured(channel, margin_db * 256 - divide(expected, len(places)), frames)
