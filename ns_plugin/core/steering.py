"""From a policy's choice to a directive, within the budgets and without risking a lock-out."""

from ns_plugin.core import budgets, commands
from ns_plugin.core.arms import Arms
from ns_plugin.core.budgets import REQUEST_BYTES, pay
from ns_plugin.core.counters import keeps_restarting
from ns_plugin.core.directive import COMMAND_SPAN, Directive
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.options import Mode
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies import BY_NAME
from ns_plugin.core.state import IGNORED_RATES, Command, CommandState, Device, Status

__all__ = ["REQUEST_BYTES", "hold", "pay", "release", "steer"]

LEASE_S = 30 * 86_400
COMMANDS_KEPT = 5
#: Stock ADR takes a device that lowers its own rate before more than this share of its frames.
MAX_RATE_DROPS = 0.015
#: Frames between two looks at a device that no allowed setting would reach.
OUT_OF_REACH_FRAMES = 8
#: Less loss than this is not worth a status of its own.
LEAST_INCURABLE_LOSS = 0.04
_STEERING, _OBSERVE = Status.STEERING, Mode.OBSERVE  # Python 3.11 is slow to look a member up.


def steer(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    device, session = arms.device, arms.device.session
    if uplink.late:
        return
    obstacle = _obstacle(arms, uplink)
    if obstacle is not None:
        release(device, obstacle, outcome)
        return
    due = device.link.needs_decision or uplink.f_cnt >= session.next_decision
    settled = due and _decide(arms, uplink, outcome)
    if session.directive is None and not settled:
        release(device, Status.OUT_OF_REACH if session.out_of_reach else Status.WAITING, outcome)
        return
    if settled and outcome.command_states[-1:] == (CommandState.WANTED,):
        _lease(arms, uplink, outcome)
    else:
        hold(arms, uplink, outcome)
    device.status = _failure_status(device) if session.failures > commands.FREE_RETRIES else _status(arms)


def hold(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    """Keep stock ADR from commanding the device: write a directive if there is none, or it runs out."""
    lease = arms.device.session.directive
    if (
        lease is None
        or _runs_out(lease, uplink, arms.options.lease_frames)
        or _is_ignored(arms, lease, uplink)
    ):
        _lease(arms, uplink, outcome)


def release(device: Device, status: Status, outcome: Outcome) -> None:
    """Hand the device back to stock ADR."""
    device.status = status
    if device.has_variable:
        commands.abandon(device, outcome)
        device.session.directive = None
        device.has_variable, outcome.release, outcome.directive = False, True, None


def _obstacle(arms: Arms, uplink: Uplink) -> Status | None:
    session = arms.device.session
    if not uplink.adr:
        return Status.ADR_OFF
    if session.refusals > arms.options.max_mac_command_error_count:
        return Status.LOCKED_OUT
    if arms.options.mode is _OBSERVE:
        return Status.TS004_PROTECTED if arms.options.protects_ts004 else Status.OBSERVING
    if session.counter_stuck or keeps_restarting(arms.device, uplink):
        return Status.COUNTER_STUCK
    if uplink.mac is None and not session.certain:
        return Status.NO_FRAME_LOG
    if arms.device.abilities.rate_drops > MAX_RATE_DROPS:
        return Status.RATE_UNSTABLE
    return None if arms.device.link.paths else Status.WAITING


def _decide(arms: Arms, uplink: Uplink, outcome: Outcome) -> bool:
    """Ask the policy. True if the device has the chosen setting, or a command for it was made."""
    device, session = arms.device, arms.device.session
    if uplink.f_cnt < session.next_command or uplink.mac is None or device.command is not None:
        return False
    device.link.needs_decision = False
    wanted, wait = BY_NAME[arms.options.policy].choose(arms)
    session.next_decision = uplink.f_cnt + wait
    session.out_of_reach = wanted is None and not arms.has_choice()
    if session.out_of_reach:
        session.directive, session.next_decision = None, uplink.f_cnt + OUT_OF_REACH_FRAMES
    if wanted is None:
        return False
    if wanted != session.setting and not arms.options.max_mac_command_error_count:
        wanted = _nearest_accepted(device, wanted)
        if wanted is None:
            session.directive = None  # Stock ADR takes the device, and may find out more.
            return False
    if wanted == session.setting and session.certain and not _must_clear_refusal(device):
        return True
    setting = _sendable(arms, wanted)
    if setting is None:
        return True
    lease = session.directive
    leased = lease is not None and uplink.f_cnt <= lease.until and uplink.time <= lease.expires
    if not leased and setting.power not in device.abilities.accepted_powers and budgets.affords(arms, uplink):
        # Stock ADR answered this uplink. If its request is refused, ours would go out in reply to that
        # refusal and could be the second. So only hold the device, and command at the next uplink.
        session.next_decision = 0
        return True
    if not budgets.pay(arms, uplink):
        session.next_decision = uplink.f_cnt + min(wait, 4)
        return False
    command = Command(setting, uplink.time, start=uplink.f_cnt + 1 + device.lead)
    device.commands = [*device.commands[1 - COMMANDS_KEPT :], command]
    outcome.command_states += (CommandState.WANTED,)
    return True


def _nearest_accepted(device: Device, wanted: Setting) -> Setting | None:
    """For a server at which one refusal ends ADR: no faster and no weaker, and known to be accepted."""
    drs = [dr for dr in device.abilities.used_drs if dr <= wanted.dr]
    powers = [power for power in device.abilities.accepted_powers if power <= wanted.power]
    return Setting(max(drs), max(powers), wanted.nb_trans) if drs and powers else None


def _must_clear_refusal(device: Device) -> bool:
    """Only an accepted request clears a refusal, and until then nothing new can be tried."""
    return device.session.refusals > 0 and bool(device.abilities.accepted_powers)


def _sendable(arms: Arms, wanted: Setting) -> Setting | None:
    """`wanted`, or its nearest safe neighbour where ChirpStack would see no change to send."""
    session = arms.device.session
    if not arms.may_command(wanted):
        return None
    # Where we never learnt ChirpStack's belief, a command that it did not send may have equalled it.
    may_equal = not session.certain and session.failures % 2 == 1 and wanted.dr == session.setting.dr
    may_be_refused = bool(arms.options.max_mac_command_error_count)
    accepted = arms.device.abilities.accepted_powers
    if wanted != session.believed and not may_equal:
        return wanted if may_be_refused or wanted.power in accepted else None
    dr, power, copies = wanted
    neighbours = [
        Setting(dr, power - 1, copies),
        Setting(dr, power + 1, copies),
        Setting(dr, power, copies + 1),
    ]
    for other in (*neighbours, Setting(dr, power, copies - 1)):
        if arms.may_command(other) and (may_be_refused or other.power in accepted):
            return other
    return None


def _runs_out(lease: Directive, uplink: Uplink, frames: int) -> bool:
    spare = frames // 4 if frames >= 64 else min(frames // 2, 16)
    return uplink.f_cnt > lease.until - spare or uplink.time > lease.expires - LEASE_S / 4


def _is_ignored(arms: Arms, lease: Directive, uplink: Uplink) -> bool:
    """A change of rate clears the history by which the plugin sends a command only once."""
    is_open = lease.setting is not None and uplink.f_cnt < lease.start + COMMAND_SPAN
    return is_open and arms.device.abilities.ignored_rates > 0 and arms.device.command is None


def _lease(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    device, command = arms.device, arms.device.command
    pending = command if command is not None and command.state is CommandState.WANTED else None
    start = pending.start if pending else uplink.f_cnt
    outcome.directive = device.session.directive = Directive(
        pending.setting if pending else None,
        since=uplink.f_cnt,
        start=start,
        until=start + arms.options.lease_frames,
        expires=int(uplink.time) + LEASE_S,
    )
    device.has_variable, outcome.release = True, False


def _status(arms: Arms) -> Status:
    """Of a device that answers our commands."""
    device, correction = arms.device, arms.device.calibration.correction
    if device.abilities.ignored_rates >= IGNORED_RATES:
        return Status.RATE_FIXED
    incurable = device.fades.incurable_loss if device.fades.blackouts else 0.0
    if correction is not None and correction.frame_loss > correction.copy_loss:
        incurable += correction.frame_loss
    return Status.INCURABLE_LOSS if incurable > LEAST_INCURABLE_LOSS else _STEERING


def _failure_status(device: Device) -> Status:
    """Why commands keep failing."""
    unanswered = any(command.state is CommandState.UNANSWERED for command in device.commands[-3:])
    return Status.NOT_ANSWERING if unanswered else Status.NOT_SENT
