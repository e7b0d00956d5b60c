"""Everything that is remembered about one device.

These structures are stored as they stand, so a field may be added with a default, but never renamed
or given a new meaning without a new format version (`store/codec.py`).
"""

from enum import StrEnum

from msgspec import Struct, field

from ns_plugin.core.caasi import Assignment, Survey
from ns_plugin.core.calibration import Calibration
from ns_plugin.core.channel_mask import ChannelMask
from ns_plugin.core.directive import Directive
from ns_plugin.core.events import Setting
from ns_plugin.core.fades import Fades
from ns_plugin.core.link import Link
from ns_plugin.core.power import PowerWatch
from ns_plugin.core.sdk.state import Sdk
from ns_plugin.core.stored_names import stored_as
from ns_plugin.core.timing import Timing

#: A device that has ignored this many changes of rate in a row is taken to keep its own.
IGNORED_RATES = 2


class CommandState(StrEnum):
    """Where a command stands."""

    WANTED = "wanted"
    SENT = "sent"
    ACKNOWLEDGED = "acknowledged"
    REFUSED = "refused"
    #: Sent, but the next frame that we heard had no answer.
    UNANSWERED = "unanswered"
    #: Its turn came and ChirpStack sent nothing.
    UNSENT = "unsent"


#: Its earlier name.
Fate = CommandState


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
    #: Steered, and loses frames that neither repeats nor a stronger signal bring back.
    INCURABLE_LOSS = "incurable_loss"
    #: Accepts a data rate and keeps its own, so only its power and repeats are steered.
    RATE_FIXED = "rate_fixed"
    #: Left to stock ADR, which answers a frame sooner, because it keeps lowering its own rate.
    RATE_UNSTABLE = "rate_unstable"
    #: Left to stock ADR, because it would not be heard at any setting that the limits allow.
    OUT_OF_REACH = "out_of_reach"
    #: Left to stock ADR, because commands go by the frame counter, and it has stopped.
    COUNTER_STUCK = "counter_stuck"
    #: Not written to, because that would zero its TS004 (firmware update) session counters.
    TS004_PROTECTED = "ts004_protected"


#: The device should be steered, and cannot be.
TROUBLE = frozenset({Status.LOCKED_OUT, Status.NOT_ANSWERING, Status.NOT_SENT, Status.NO_FRAME_LOG})
#: We choose its setting, or as much of it as it accepts.
STEERED = frozenset({Status.STEERING, Status.INCURABLE_LOSS, Status.RATE_FIXED})


class Command(Struct, array_like=True, gc=False):
    setting: Setting
    time: float
    #: The frame counter from which the plugin may send it.
    start: int
    fate: CommandState = CommandState.WANTED

    state = stored_as("fate", CommandState)


class Session(Struct, array_like=True, gc=False):
    """What a join resets."""

    dev_addr: str = ""
    #: The last frame counter heard, or -1.
    f_cnt: int = -1
    #: We saw the join, so counting starts at zero.
    from_join: bool = False
    #: What the device uses, and whether that is known rather than assumed.
    setting: Setting = Setting(0, 0, 1)
    certain: bool = False
    #: `uncertain_frames`: those in a row for which it was not.
    doubted_frames: int = 0
    #: What ChirpStack believes it uses. ChirpStack sends no request that equals this.
    believed: Setting = Setting(0, 0, 1)
    #: The LinkADRReq that awaits an answer.
    request: Setting | None = None
    #: `refusals` in a row, and commands in a row that came to nothing.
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
    #: Whether dwell time limits its uplinks, or None if nothing has shown it; and the same for the
    #: TxParamSetupReq that awaits an answer.
    dwell_limited: bool | None = None
    dwell_request: bool | None = None
    #: Its last two frames had the same counter.
    counter_stuck: bool = False
    #: It has forwarded frames as a relay.
    is_relay: bool = False
    #: At the last decision, no allowed setting was within reach.
    out_of_reach: bool = False
    #: Its last uplink was confirmed, so a command is likely to ride on an ACK.
    confirms: bool = False
    #: That of its last uplink. It tells an event that comes again from a frame whose counter is stuck.
    event_id: str = ""

    refusals = stored_as("strikes", int)
    uncertain_frames = stored_as("doubted_frames", int)


class Abilities(Struct, array_like=True, gc=False):
    """What the device has shown that it can and cannot do. Outlives a join."""

    accepted_powers: set[int] = field(default_factory=set)
    refused_powers: set[int] = field(default_factory=set)
    used_drs: set[int] = field(default_factory=set)
    refused_drs: set[int] = field(default_factory=set)
    #: The largest of late; the frames since one like it, and the most that have come between two.
    largest_payload: int = 0
    largest_age: int = 0
    largest_spacing: int = 0
    #: The largest since then.
    next_largest: int = 0
    #: Changes of rate in a row that it accepted and did not make, and the frames until it is asked again.
    ignored_rates: int = 0
    rate_retry_in: int = 0
    #: The share of its recent frames before which it lowered its rate for want of an ACK.
    rate_drops: float = 0.0
    #: How many runs of its frame counter in a row were short, and began again with no join.
    short_runs: int = 0

    @property
    def keeps_own_rate(self) -> bool:
        return self.rate_retry_in > 0


class Bandit(Struct, array_like=True, gc=False):
    """The paper's bandit: plays and mean reward per data rate and per power index."""

    dr_counts: list[int]
    dr_means: list[float]
    power_counts: list[int]
    power_means: list[float]
    #: Frames since the arm in use was chosen.
    run: int = 0


class Totals(Struct, array_like=True, gc=False):
    received: int = 0
    lost: int = 0
    bits: int = 0
    battery_mj: float = 0.0
    #: Delivery over about the last hundred frames.
    recent_pdr: float = 1.0


class Device(Struct, gc=False):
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
    #: `commands_spent`: those that the downlink budget has yet to earn back.
    debt: float = 0.0
    #: A command starts this many frames ahead, where our writes were found to reach ChirpStack late.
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
    timing: Timing = field(default_factory=Timing)
    calibration: Calibration = field(default_factory=Calibration)
    fades: Fades = field(default_factory=Fades)
    #: The airtime that its gateway's budget was charged for a downlink of ours that is yet to be seen,
    #: and that of its last downlink, if that went at a slower rate than RX1's.
    billed_s: float = 0.0
    downlink_s: float = 0.0
    mask: ChannelMask = field(default_factory=ChannelMask)

    commands_spent = stored_as("debt", float)

    def copies(self, setting: Setting) -> int:
        """The transmissions of a frame that draws no downlink. Some stacks accept NbTrans and send once."""
        correction = self.calibration.correction
        return 1 if correction is not None and correction.sends_once > 0.5 else setting.nb_trans

    @property
    def command(self) -> Command | None:
        """Our command that is still under way."""
        if self.commands and self.commands[-1].state in (CommandState.WANTED, CommandState.SENT):
            return self.commands[-1]
        return None
