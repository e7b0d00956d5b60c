"""What one event amounted to: things to count, and things to do."""

from msgspec import Struct

from ns_plugin.core.arms import Arms
from ns_plugin.core.directive import Directive
from ns_plugin.core.state import CommandState
from ns_plugin.core.stored_names import stored_as


class Outcome(Struct, gc=False):
    #: Frames: heard, lost on the air, lost to a gateway outage, and not seen by us.
    received: int = 0
    lost: int = 0
    outage: int = 0
    unobserved: int = 0
    #: The event had been applied before, or repeats a frame.
    duplicate: bool = False
    #: The frame counter started again without a join.
    restarted: bool = False
    #: Why this uplink was left to stock ADR.
    unsupported: str = ""
    bits: int = 0
    radiated_mj: float = 0.0
    battery_mj: float = 0.0
    #: `command_states`: those that our commands entered.
    fates: tuple[CommandState, ...] = ()
    #: Store this as the device's variable.
    directive: Directive | None = None
    #: Remove the device's variable.
    release: bool = False
    #: The kind of control frame that this uplink was: `hello`, `answer` or `report`.
    control: str = ""
    #: Queue this control frame for the device, on this FPort.
    enqueue: tuple[int, bytes] | None = None
    #: Frame counters that the device used up without sending.
    skipped: int = 0
    #: The view of the device that the core used, if it needed one, so that the caller need not build another.
    arms: Arms | None = None

    command_states = stored_as("fates", tuple[CommandState, ...])
