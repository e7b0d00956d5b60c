"""The states of one of our commands, and the back-off after those that fail."""

from enum import Enum, auto

from ns_plugin.core.outcome import Outcome
from ns_plugin.core.state import CommandState, Device

#: Failures in a row that are retried at once; later ones wait twice as long each time.
FREE_RETRIES = 2
MAX_WAIT_FRAMES = 2048
#: Less, for the first failures of a device that has answered before: its downlink is weak, and not dead.
WEAK_DOWNLINK_FAILURES, WEAK_DOWNLINK_WAIT_FRAMES = 12, 16
MAX_LEAD = 7


class CommandEvent(Enum):
    """What the frame log can show about a command."""

    REQUEST_SEEN = auto()
    #: The uplink after which it was due has come and gone.
    TURN_PASSED = auto()
    ACCEPTED = auto()
    REJECTED = auto()
    #: The next uplink had no LinkADRAns.
    SILENCE = auto()
    #: No uplink arrived while it was valid. That is the link's doing, so it counts as no failure.
    EXPIRED = auto()


TRANSITIONS = {
    (CommandState.WANTED, CommandEvent.REQUEST_SEEN): CommandState.SENT,
    (CommandState.WANTED, CommandEvent.TURN_PASSED): CommandState.UNSENT,
    (CommandState.WANTED, CommandEvent.EXPIRED): CommandState.UNSENT,
    (CommandState.SENT, CommandEvent.ACCEPTED): CommandState.ACKNOWLEDGED,
    (CommandState.SENT, CommandEvent.REJECTED): CommandState.REFUSED,
    (CommandState.SENT, CommandEvent.SILENCE): CommandState.UNANSWERED,
}


def advance(device: Device, sign: CommandEvent, outcome: Outcome) -> None:
    """Move our open command, if there is one and the event concerns it."""
    command, session = device.command, device.session
    state = TRANSITIONS.get((command.state, sign)) if command else None
    if command is None or state is None:
        return
    command.state = state
    outcome.command_states += (state,)
    if state is CommandState.ACKNOWLEDGED:
        session.failures = 0
        device.lead = device.lead * 3 // 4
    elif sign is CommandEvent.EXPIRED:
        session.next_decision = 0
    elif state is not CommandState.SENT:
        session.failures += 1
        session.next_decision = 0
        if session.failures > FREE_RETRIES:
            weak = device.abilities.accepted_powers and session.failures <= WEAK_DOWNLINK_FAILURES
            longest = WEAK_DOWNLINK_WAIT_FRAMES if weak else MAX_WAIT_FRAMES
            session.next_command = session.f_cnt + min(1 << session.failures, longest)
    if state is CommandState.UNSENT:
        device.commands_spent = max(0.0, device.commands_spent - 1)
        device.lead = 0 if sign is CommandEvent.EXPIRED else min(2 * device.lead + 1, MAX_LEAD)


def send_at_once(device: Device) -> None:
    """For a simulated server that sends our open command in reply to the uplink that led to it."""
    if device.command is not None:
        device.command.start = device.session.f_cnt


def abandon(device: Device, outcome: Outcome) -> None:
    """Close our open command, whose session or lease has ended."""
    advance(device, CommandEvent.TURN_PASSED, outcome)
    advance(device, CommandEvent.SILENCE, outcome)
