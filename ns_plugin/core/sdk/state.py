"""What is remembered about a device that has announced the SDK. Stored as it stands, like `core.state`."""

from msgspec import Struct, field

from node_sdk import frames
from ns_plugin.core.caasi import Survey
from ns_plugin.core.options import Mode

#: By their number in the protocol.
MODES = (Mode.CENTRALIZED, Mode.HYBRID, Mode.DISTRIBUTED)


class Orders(Struct, frozen=True, array_like=True):
    """The lasting part of a Command. A zero leaves that choice to the device."""

    mode: Mode
    channel_mask: int = 0
    sf_mask: int = 0
    learner: int = 0
    target_pdr: float = 0.0


class Pending(Struct, array_like=True):
    """A Command that the device has yet to confirm."""

    orders: Orders
    survey_rounds: int
    tries: int = 0
    #: Uplinks still to hear before the next try.
    wait: int = 0


class Sweep(Struct, array_like=True):
    """An active survey under way: the frames after `start`, each at full power on the next channel."""

    start: int
    frames: int
    survey: Survey = field(default_factory=Survey)
    #: The device's channel index -> frequency -> frames that were due there and heard here.
    sightings: dict[int, dict[int, int]] = {}


class Watch(Struct, array_like=True):
    """How a device has fared on its channels since it was surveyed."""

    frames: int = 0
    #: The share of frames lost: over the last few dozen, and the last few hundred.
    recent_loss: float = 0.0
    usual_loss: float = 0.0
    #: Its level when first known after the survey.
    level_db: float | None = None
    #: Frequency -> frames heard lately, while the stack hops evenly over the assigned channels.
    heard: dict[int, int] = {}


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


class Sdk(Struct, array_like=True):
    #: From its hello: the FPort, what its stack lets it set, its channels, and its powers.
    port: int
    controls: int = 0
    channel_mask: int = 0
    min_channels: int = 1
    max_dbm: int = 14
    min_dbm: int = 2
    #: The mode of its firmware, which it is left in when we let go.
    home: Mode = Mode.CENTRALIZED
    #: Uplinks since a join without a control frame, or -1 once there is one. The firmware may have changed.
    unconfirmed: int = -1
    #: The mode that it last said it is in.
    mode: Mode = Mode.CENTRALIZED
    #: The number of our latest Command, the orders that it is known to follow, and those on their way.
    seq: int = 0
    held: Orders | None = None
    held_seq: int = 0
    pending: Pending | None = None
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
    sweep: Sweep | None = None
    #: Its channel index -> frequency, as surveys have shown.
    frequencies_hz: dict[int, int] = {}
    watch: Watch = field(default_factory=Watch)
    meter: Meter = field(default_factory=Meter)
    #: Frames that it has sent since it confirmed `held`.
    held_frames: int = 0

    @property
    def guessed_dbm(self) -> int:
        """Its power of late, while it chooses that itself."""
        return self.max_dbm - 2 * round(self.meter.cut_db / 2)

    @property
    def can_learn(self) -> bool:
        return bool(self.controls & frames.DATA_RATE)

    @property
    def can_pick_channels(self) -> bool:
        return bool(self.controls & frames.CHANNELS)
