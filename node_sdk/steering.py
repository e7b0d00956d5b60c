"""The choice of channel, SF and power for one uplink: the learner's, unless safety overrules it."""

from node_sdk import frames, orders
from node_sdk.bayes import Bayes
from node_sdk.config import Config
from node_sdk.fixed import indices
from node_sdk.losses import MOST_COPIES
from node_sdk.watchdog import DEAD, FULL_POWER_MISSES, SEARCHING

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from node_sdk.paper import Paper


def _new_learner(config: Config, learner_id: int) -> "Bayes | Paper":
    if learner_id == frames.BAYES:
        return Bayes(config)
    from node_sdk.paper import Paper  # Only a device that uses it pays for its code in RAM.

    return Paper(config)


class Steering:
    """Holds the Command in force and the learner. A choice is (channel, SF index, power level)."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.available = (1 << config.channels) - 1
        self.command = frames.Command(0, config.mode)
        self.fallback = False
        self.survey_left = 0
        self.copies = 1  # Of the latest choice,
        self.repeat_mask = 0  # and the channels for its repeats.
        self.learner_id = 0
        self.use(config.learner)
        self._round = 0  # Channels used since the paper's bandit last had a free choice.
        self._size = self._slowest = -1
        self.usual_size = 0  # Of late payloads, in Q4.
        self.refresh()

    def use(self, learner_id: int) -> None:
        """Change learner. The two keep different things, so the new one starts afresh."""
        if learner_id != self.learner_id:
            self.learner_id = learner_id
            self.learner = _new_learner(self._config, learner_id)

    def refresh(self) -> None:
        """Work out the limits again, after the Command or the channels have changed."""
        self.orders = frames.Command(0, self.command.mode) if self.fallback else self.command
        self.limits = orders.limits(self._config, self.available, self.orders)
        # Bounds outlast a fallback: they cannot lose the link, since the search for it overrules them.
        self._bounds = bounds = self.command.bounds or frames.LearnerBounds()
        self._most_copies = min(bounds.max_nb_trans or MOST_COPIES, MOST_COPIES)
        if self.orders.nb_trans or not self._config.controls & frames.NB_TRANS:
            self._most_copies = 1

    def slowest(self, size: int) -> int:
        """Return the index of the slowest SF that may carry `size` bytes."""
        if size != self._size:
            fitting = indices(self._config.region.sfs_for(size))
            if size < 0 or not fitting:
                raise ValueError(f"no data rate of this region carries {size} bytes")
            self._size, self._slowest = size, fitting[-1]
        return self._slowest

    def choose(
        self, fcnt: int, slowest: int, misses: int, watched: bool, sturdy: bool = False
    ) -> tuple[int, int, int]:
        """Return the choice for an uplink. An SF or level of -1 is left to the stack.

        A `sturdy` uplink goes at full power and two rates slower for each miss. Its answer comes at a
        rate that follows the uplink's, and is not repeated.
        """
        learner, learning = self.learner, self.command.mode != frames.CENTRALIZED
        self.copies, self.repeat_mask, choice = 1, 0, (-1, -1, -1)
        if learning and isinstance(learner, Bayes):
            budget = self._bounds.budget
            size = (self.usual_size + 31) >> 5 << 1 if budget else 0
            bounds = (self._most_copies, self._bounds.margin_steps, budget, size)
            choice = learner.choose(fcnt, self._narrowed(slowest), watched, bounds)
            self.copies, self.repeat_mask = learner.copies, learner.repeat_channels(choice[0])
            if self.survey_left:
                choice = (choice[0], learner.single_sf(choice[0]), 0)
            elif sturdy:
                channel = self._rescue(choice, fcnt, slowest, misses)[0]
                sf = learner.single_sf(choice[0]) + 2 * misses
                choice, self.copies = (channel, min(sf, slowest), 0), 1
            elif misses >= FULL_POWER_MISSES:
                choice, self.copies = self._rescue(choice, fcnt, slowest, misses), 1
        elif learning:
            choice = learner.choose(fcnt, self._narrowed(slowest), watched)
            if misses >= DEAD:
                choice = self._rescue(choice, fcnt, slowest, misses)
        if self.survey_left:
            sf, self.copies = self._config.region.sf_index(self.command.survey_dr), 1
            return self._in_turn(fcnt), choice[1] if sf < 0 else min(sf, slowest), 0
        return choice

    def start_survey(self) -> None:
        """Begin the survey that the Command asks for, now that its Answer tells the service when."""
        self.survey_left = self.orders.survey_rounds * len(indices(self.available))

    def used(self, channel: int) -> None:
        """Keep the paper's bandit hopping over as many channels as the rules demand."""
        if self._config.min_channels > 1:
            self._round |= 1 << channel
            if len(indices(self._round)) >= self._config.min_channels:
                self._round = 0

    def _narrowed(self, slowest: int) -> tuple[int, int, int, int]:
        channels, sfs, levels, loss = self.limits
        if not self._config.controls & frames.CHANNELS:
            channels = 1  # The stack hops as it likes, so all channels are learnt as one.
        elif self.learner_id == frames.CUCB:
            channels = channels & ~self._round or channels
        return channels, sfs & (2 << slowest) - 1 or 1 << slowest, levels, loss

    def _rescue(
        self, choice: tuple[int, int, int], fcnt: int, slowest: int, misses: int
    ) -> tuple[int, int, int]:
        channel, sf, _ = choice
        if misses >= SEARCHING and self._config.controls & frames.CHANNELS:
            # Questions come at fixed intervals, and must not keep meeting the same channels.
            channel = self._in_turn(misses + (fcnt if misses >= DEAD else 0) * 37 // 32)
        return channel, slowest if misses >= DEAD else min(sf + (misses - 2) // 2, slowest), 0

    def _in_turn(self, turn: int) -> int:
        channels = indices(self.available)
        return channels[turn % len(channels)]
