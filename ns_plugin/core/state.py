"""Everything that is remembered about one device.

These structures are stored as they stand, so a field may be added with a default, but never renamed
or given a new meaning without a new format version (`store/codec.py`).
"""

from enum import StrEnum

from msgspec import Struct, field

from ns_plugin.core.caasi import Assignment, Survey
from ns_plugin.core.directive import Directive
from ns_plugin.core.events import Setting
from ns_plugin.core.link import Link
from ns_plugin.core.power import PowerWatch
from ns_plugin.core.sdk.state import Sdk


class Fate(StrEnum):
    """Where a command stands."""

    WANTED = "wanted"
    SENT = "sent"
    ACKNOWLEDGED = "acknowledged"
    REFUSED = "refused"
    #: Sent, but the next frame that we heard had no answer.
    UNANSWERED = "unanswered"
    #: Its turn came and ChirpStack sent nothing.
    UNSENT = "unsent"


class Status(StrEnum):
    """Whether a device is being steered, and if not, why."""

    STEERING = "steering"
    OBSERVING = "observing"
    #: Left to stock ADR until there is evidence and a downlink to spare.
    WAITING = "waiting"
    ADR_OFF = "adr_off"
    LOCKED_OUT = "locked_out"
    NOT_ANSWERING = "not_answering"
    NOT_SENT = "not_sent"
    NO_FRAME_LOG = "no_frame_log"
    UNSUPPORTED = "unsupported"
    #: Not written to, because that would zero its TS004 (firmware update) session counters.
    TS004_PROTECTED = "ts004_protected"


#: The device should be steered, and cannot be.
TROUBLE = frozenset({Status.LOCKED_OUT, Status.NOT_ANSWERING, Status.NOT_SENT, Status.NO_FRAME_LOG})


class Command(Struct, array_like=True):
    setting: Setting
    time: float
    #: The frame counter from which the plugin may send it.
    start: int
    fate: Fate = Fate.WANTED


class Session(Struct, array_like=True):
    """What a join wipes."""

    dev_addr: str = ""
    #: The last frame counter heard, or -1.
    f_cnt: int = -1
    #: We saw the join, so counting starts at zero.
    from_join: bool = False
    #: What the device uses, and whether that is known rather than assumed.
    setting: Setting = Setting(0, 0, 1)
    certain: bool = False
    doubted_frames: int = 0
    #: What ChirpStack believes it uses. ChirpStack sends no request that equals this.
    believed: Setting = Setting(0, 0, 1)
    #: The LinkADRReq that awaits an answer.
    request: Setting | None = None
    #: Refusals in a row, and commands in a row that came to nothing.
    strikes: int = 0
    failures: int = 0
    #: The data rates that ChirpStack's own limits were seen to allow.
    dr_range: tuple[int, int] = (0, 15)
    #: The frame after which the last downlink was sent, and the last one that the device heard.
    downlink_f_cnt: int = 0
    heard_downlink_f_cnt: int = 0
    #: Frames that must still arrive in a row to show that it keeps to the gateway's channels.
    unproven_mask: int = 0
    directive: Directive | None = None
    #: Frame counters before which no policy is asked, and no command is made.
    next_decision: int = 0
    next_command: int = 0
    #: The application itself sends on the control port, so nothing there is taken for a hello.
    port_taken: bool = False


class Abilities(Struct, array_like=True):
    """What the device has shown that it can and cannot do. Outlives a join."""

    accepted_powers: set[int] = field(default_factory=set)
    refused_powers: set[int] = field(default_factory=set)
    used_drs: set[int] = field(default_factory=set)
    refused_drs: set[int] = field(default_factory=set)
    largest_payload: int = 0


class Bandit(Struct, array_like=True):
    """The paper's bandit: plays and mean reward per data rate and per power index."""

    dr_counts: list[int]
    dr_means: list[float]
    power_counts: list[int]
    power_means: list[float]
    #: Frames since the arm in use was chosen.
    run: int = 0


class Totals(Struct, array_like=True):
    received: int = 0
    lost: int = 0
    bits: int = 0
    battery_mj: float = 0.0
    #: Delivery over about the last hundred frames.
    recent_pdr: float = 1.0


class Device(Struct):
    session: Session = field(default_factory=Session)
    link: Link = field(default_factory=Link)
    #: The link's levels come from frames whose power was known.
    calibrated: bool = False
    power: PowerWatch = field(default_factory=PowerWatch)
    abilities: Abilities = field(default_factory=Abilities)
    survey: Survey = field(default_factory=Survey)
    assignment: Assignment | None = None
    bandit: Bandit | None = None
    totals: Totals = field(default_factory=Totals)
    status: Status = Status.OBSERVING
    #: The latest few, oldest first.
    commands: list[Command] = []
    #: Commands that the downlink budget has yet to earn back.
    debt: float = 0.0
    #: Frames by which commands are post-dated, where our writes were found to arrive late.
    lead: int = 0
    #: ChirpStack may hold a variable of ours.
    has_variable: bool = False
    #: Times of the last uplink or join, and of the last downlink.
    time: float = 0.0
    downlink_time: float = 0.0
    blind_until: float = 0.0
    #: Seconds between its frames, leaning to the longest of late.
    interval_s: float = 0.0
    #: Its best gateway's frame count when it last heard this device.
    gateway_frames: int = 0
    #: Of the last frame: its usual payload, and the radiated and battery mJ of one copy.
    payload_size: float = 0.0
    copy_mj: tuple[float, float] = (0.0, 0.0)
    #: Repeats of the last frame, not counted until we know whether a downlink cut them short.
    copies_owed: float = 0.0
    #: None for a device that has not announced the SDK.
    sdk: Sdk | None = None

    @property
    def command(self) -> Command | None:
        """Our command that is still under way."""
        if self.commands and self.commands[-1].fate in (Fate.WANTED, Fate.SENT):
            return self.commands[-1]
        return None
