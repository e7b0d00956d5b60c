"""What is remembered about a device that has announced the SDK. Stored as it stands, like `core.state`."""

from typing import cast

from msgspec import Struct, field

from node_sdk import frames
from ns_plugin.core.caasi import Survey
from ns_plugin.core.options import Mode
from ns_plugin.core.stored_names import stored_as

#: By their number in the protocol.
MODES = (Mode.CENTRALIZED, Mode.HYBRID, Mode.DISTRIBUTED)


class Orders(Struct, frozen=True, array_like=True):
    """The lasting part of a Command. A zero leaves that choice to the device."""

    mode: Mode
    channel_mask: int = 0
    sf_mask: int = 0
    learner: int = 0
    target_pdr: float = 0.0
    #: The most transmissions, least margin and budget of `frames.LearnerBounds`, or None for a plain Command.
    bounds: tuple[int, int, int] | None = None


class PendingCommand(Struct, array_like=True):
    """A Command that the device has yet to confirm."""

    orders: Orders
    survey_rounds: int
    tries: int = 0
    #: Uplinks still to hear before the next try.
    wait: int = 0


class ActiveSurvey(Struct, array_like=True):
    """An active survey under way: the frames after `start`, each at full power on the next channel."""

    start: int
    frames: int
    survey: Survey = field(default_factory=Survey)
    #: The device's channel index -> frequency -> frames that were due there and heard here.
    sightings: dict[int, dict[int, int]] = {}


class DriftWatch(Struct, array_like=True):
    """How a device has fared on its channels since it was surveyed."""

    frames: int = 0
    #: The share of frames lost: over the last few dozen, and the last few hundred.
    recent_loss: float = 0.0
    usual_loss: float = 0.0
    #: Its level when first known after the survey.
    level_db: float | None = None
    #: Frequency -> frames heard lately, while the stack hops evenly over the assigned channels.
    heard: dict[int, int] = {}
    #: The channels that its gateway called weak when a survey last placed it, if it learns for itself.
    weak_hz: frozenset[int] = frozenset()


class Meter(Struct, array_like=True):
    """The energy of frames whose power the device chose. Pairs are (radiated, battery)."""

    #: How far below full power it seems to send, and what reports have shown that guess to be off by.
    cut_db: float = 0.0
    scale: tuple[float, float] = (1.0, 1.0)
    #: Since the last report: frames, their airtime, and the mJ assumed for it.
    frames: int = 0
    airtime_s: float = 0.0
    assumed_mj: tuple[float, float] = (0.0, 0.0)
    #: What reports have shown to be missing from the totals, or if negative, too much.
    owed_mj: tuple[float, float] = (0.0, 0.0)


class Cusum(Struct, array_like=True):
    """A cumulative sum of evidence for a change, and the frames since it was last zero."""

    total: float = 0.0
    frames: int = 0


class ChangeTests(Struct, array_like=True):
    """The tests for a change in a learning device's link."""

    #: What is usual: the share of frames lost, the variance of margins, and the frames behind the two.
    usual_loss: float = 0.05
    variance_db2: float = 9.0
    frames: int = 16
    #: Since the last feedback: frames heard, and their mean margin.
    heard: int = 0
    mean_db: float = 0.0
    loss: Cusum = field(default_factory=Cusum)
    rise: Cusum = field(default_factory=Cusum)
    fall: Cusum = field(default_factory=Cusum)


class Sdk(Struct, array_like=True):
    #: From its hello: the FPort, what its stack lets it set, its channels, and its powers.
    port: int
    controls: int = 0
    channel_mask: int = 0
    min_channels: int = 1
    max_dbm: int = 14
    min_dbm: int = 2
    #: The mode of its firmware, to which it returns when we stop steering it.
    home: Mode = Mode.CENTRALIZED
    #: Uplinks since a join without a control frame, or -1 once there is one. The firmware may have changed.
    unconfirmed: int = -1
    #: The mode that it last said it is in.
    mode: Mode = Mode.CENTRALIZED
    #: The number of our latest Command, the orders that it is known to follow, and those on their way.
    seq: int = 0
    held: Orders | None = None
    held_seq: int = 0
    pending: PendingCommand | None = None
    #: It may still be following a Command that limits it.
    bound: bool = False
    #: Orders that it would not take, and the protocol's bits for why.
    refused: Orders | None = None
    refusal: int = 0
    #: Uplinks still to hear before our last frame has left the queue.
    busy: int = 0
    #: Its last uplink had the ADR bit off.
    self_steered: bool = False
    #: The margin of each frame since the last feedback, in half dB; 255 is a loss.
    margins: bytes = b""
    feedbacks: int = 0
    survey_due: bool = True
    sweep: ActiveSurvey | None = None
    #: Its channel index -> frequency, as surveys have shown.
    frequencies_hz: dict[int, int] = {}
    watch: DriftWatch = field(default_factory=DriftWatch)
    meter: Meter = field(default_factory=Meter)
    #: Frames that it has sent since it confirmed `held`.
    held_frames: int = 0
    #: Its last Answer said that it knows Summaries and bounds; and the learner that it last named.
    extended: bool = False
    learner: int = frames.BAYES
    #: The channel that each frame of `margins` arrived on.
    arrivals: bytes = b""
    changes: ChangeTests = field(default_factory=ChangeTests)
    #: A survey has ended, and the device is yet to be told how its frames fared.
    surveyed: bool = False
    #: Frames heard since the last survey on a frequency that is not in `frequencies_hz`.
    unmapped: int = 0
    #: The mean seconds between its frames, the frames behind that, and the time of the last.
    interval_s: float = 0.0
    intervals: int = 0
    time: float = 0.0

    firmware_mode = stored_as("home", Mode)
    active_survey = stored_as("sweep", cast(type[ActiveSurvey | None], object))

    @property
    def guessed_dbm(self) -> int:
        """Its power of late, while it chooses that itself."""
        return self.max_dbm - 2 * round(self.meter.cut_db / 2)

    @property
    def finds_best_channel(self) -> bool:
        """Whether it runs the learner that takes Summaries, which leaves a bad channel or rate unaided."""
        return self.extended and self.mode.on_device and self.learner == frames.BAYES

    @property
    def can_learn(self) -> bool:
        return bool(self.controls & frames.DATA_RATE)

    @property
    def can_pick_channels(self) -> bool:
        return bool(self.controls & frames.CHANNELS)


#: The names in the first release.
Pending = PendingCommand
Sweep = ActiveSurvey
Watch = DriftWatch
