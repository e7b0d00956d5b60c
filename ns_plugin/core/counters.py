"""Where an uplink stands in its device's run of frame counters."""

from enum import Enum, auto

from ns_plugin.core.events import Uplink
from ns_plugin.core.state import Device

#: LoRaWAN 1.0's MAX_FCNT_GAP. A longer jump is a counter that was set, not frames that were lost.
MAX_GAP = 16_384
#: A counter this little behind is a frame that was overtaken, unless it is a first one.
REORDER_WINDOW = 8
#: A slow backhaul may deliver a frame this late. A duty cycle may delay each repeat by this much.
LATEST_DELIVERY_S, LATEST_REPEAT_S = 60.0, 300.0
#: LoRaWAN 1.0.2 sends a confirmed frame up to this many times.
CONFIRMED_TRIES = 8
#: After a restart of its counter a device's power is unknown until a command settles it. In runs of
#: fewer frames than this, that costs more than steering gains: after this many, stock ADR keeps the device.
SHORT_RUN_FRAMES, MAX_SHORT_RUNS = 128, 2
_WRAP = 1 << 16


class Order(Enum):
    """How an uplink relates to the one before it."""

    NEXT = auto()
    STALE = auto()
    #: The counter wrapped or jumped; the device kept its settings.
    RENUMBERED = auto()
    #: A reboot, or a join that we did not see.
    RESTARTED = auto()
    #: A new frame with the counter of the last, which ChirpStack accepts where its counter check is off.
    STUCK = auto()


#: Names that are quicker to look up than a member is in Python 3.11.
NEXT, STALE = Order.NEXT, Order.STALE


def classify(device: Device, uplink: Uplink) -> tuple[Order, int]:
    """The uplink's place, and the number of counters missing before it."""
    session, f_cnt = device.session, uplink.f_cnt
    last = session.f_cnt
    if uplink.time < device.time:
        return Order.STALE, 0
    if session.dev_addr and uplink.dev_addr and uplink.dev_addr != session.dev_addr:
        return Order.RESTARTED, 0
    if last < 0:
        # Stacks disagree on whether the first frame is 0 or 1.
        return Order.NEXT, max(0, f_cnt - 1) if session.from_join and f_cnt <= MAX_GAP else 0
    if f_cnt > last:
        return (NEXT, f_cnt - last - 1) if f_cnt - last <= MAX_GAP else (Order.RENUMBERED, 0)
    if f_cnt == last:
        return Order.STALE if _may_be_a_copy(device, uplink) else Order.STUCK, 0
    if uplink.time == device.time or (f_cnt > 1 and last - f_cnt <= REORDER_WINDOW):
        return Order.STALE, 0
    if (f_cnt - last) % _WRAP <= 64:
        return Order.RENUMBERED, 0
    return Order.RESTARTED, 0


def note_restart(device: Device, uplink: Uplink) -> None:
    """Count the run of frame counters that `uplink` ends, before its session is replaced."""
    session, abilities = device.session, device.abilities
    is_short = session.f_cnt < SHORT_RUN_FRAMES and uplink.dev_addr == session.dev_addr
    abilities.short_runs = min(abilities.short_runs + 1, MAX_SHORT_RUNS) if is_short else 0


def keeps_restarting(device: Device, uplink: Uplink) -> bool:
    """Whether its last runs were short, and this one has neither outlasted them nor begun with a join."""
    were_short = device.abilities.short_runs >= MAX_SHORT_RUNS
    return were_short and uplink.f_cnt < SHORT_RUN_FRAMES and not device.session.from_join


def _may_be_a_copy(device: Device, uplink: Uplink) -> bool:
    """Whether it is the last event again, or came soon enough to be a repeat or a late copy of its frame."""
    if uplink.event_id and uplink.event_id == device.session.event_id:
        return True
    elapsed_s, timing = uplink.time - device.time, device.timing
    if timing.is_periodic and elapsed_s > max(0.8 * timing.period_s, 10.0):
        return False
    copies = CONFIRMED_TRIES if uplink.confirmed else device.session.setting.nb_trans
    return elapsed_s < LATEST_DELIVERY_S + (copies - 1) * LATEST_REPEAT_S
