"""From a policy's choice to a directive, within the budgets and without risking a lock-out."""

from ns_plugin.core import commands
from ns_plugin.core.arms import Arms
from ns_plugin.core.directive import Directive
from ns_plugin.core.events import Setting, Uplink
from ns_plugin.core.network import Gateway
from ns_plugin.core.options import Mode
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.policies import BY_NAME
from ns_plugin.core.radio import airtime_s
from ns_plugin.core.state import Command, Device, Fate, Status

LEASE_S = 30 * 86_400
COMMANDS_KEPT = 5
#: A downlink that carries one LinkADRReq.
REQUEST_BYTES = 17
_STEERING, _OBSERVE = Status.STEERING, Mode.OBSERVE  # Python 3.11 is slow to look a member up.


def steer(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    device, session = arms.device, arms.device.session
    if uplink.late:
        return
    obstacle = _obstacle(arms, uplink)
    if obstacle is not None:
        release(device, obstacle, outcome)
        return
    due = device.link.news or uplink.f_cnt >= session.next_decision
    settled = due and _decide(arms, uplink, outcome)
    if session.directive is None and not settled:
        release(device, Status.WAITING, outcome)
        return
    if settled and outcome.fates[-1:] == (Fate.WANTED,):
        _lease(arms, uplink, outcome)
    else:
        hold(arms, uplink, outcome)
    device.status = _trouble(device) if session.failures > commands.FREE_RETRIES else _STEERING


def hold(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    """Keep stock ADR away: write a lease if there is none, or it runs out."""
    lease = arms.device.session.directive
    if lease is None or _runs_out(lease, uplink, arms.options.lease_frames):
        _lease(arms, uplink, outcome)


def release(device: Device, status: Status, outcome: Outcome) -> None:
    """Hand the device back to stock ADR."""
    device.status = status
    if device.has_variable:
        commands.abandon(device, outcome)
        device.session.directive = None
        device.has_variable, outcome.release = False, True


def _obstacle(arms: Arms, uplink: Uplink) -> Status | None:
    session = arms.device.session
    if not uplink.adr:
        return Status.ADR_OFF
    if session.strikes > arms.options.max_mac_command_error_count:
        return Status.LOCKED_OUT
    if arms.options.mode is _OBSERVE:
        return Status.TS004_PROTECTED if arms.options.protects_ts004 else Status.OBSERVING
    if uplink.mac is None and not session.certain:
        return Status.NO_FRAME_LOG
    return None if arms.device.link.paths else Status.WAITING


def _decide(arms: Arms, uplink: Uplink, outcome: Outcome) -> bool:
    """Ask the policy. True when the device is where it wants it, or was told to go."""
    device, session = arms.device, arms.device.session
    if uplink.f_cnt < session.next_command or uplink.mac is None or device.command is not None:
        return False
    device.link.news = False
    wanted, wait = BY_NAME[arms.options.policy].choose(arms)
    session.next_decision = uplink.f_cnt + wait
    if wanted is None:
        return False
    if wanted != session.setting and not arms.options.max_mac_command_error_count:
        wanted = _nearest_accepted(device, wanted)
        if wanted is None:
            session.directive = None  # Stock ADR takes the device, and may find out more.
            return False
    if wanted == session.setting and session.certain and not _owes_a_sure_command(device):
        return True
    setting = _sendable(arms, wanted)
    if setting is None:
        return True
    lease = session.directive
    leased = lease is not None and uplink.f_cnt <= lease.until and uplink.time <= lease.expires
    if not leased and setting.power not in device.abilities.accepted_powers and _affords(arms, uplink):
        # Stock ADR answered this uplink. If its request is refused, ours would go out in reply to that
        # refusal and could be the second. So only hold the device, and command at the next uplink.
        session.next_decision = 0
        return True
    if not pay(arms, uplink):
        session.next_decision = uplink.f_cnt + min(wait, 4)
        return False
    command = Command(setting, uplink.time, start=uplink.f_cnt + 1 + device.lead)
    device.commands = [*device.commands[1 - COMMANDS_KEPT :], command]
    outcome.fates += (Fate.WANTED,)
    return True


def _nearest_accepted(device: Device, wanted: Setting) -> Setting | None:
    """For a server at which one refusal ends ADR: no faster and no weaker, and known to be accepted."""
    drs = [dr for dr in device.abilities.used_drs if dr <= wanted.dr]
    powers = [power for power in device.abilities.accepted_powers if power <= wanted.power]
    return Setting(max(drs), max(powers), wanted.nb_trans) if drs and powers else None


def _owes_a_sure_command(device: Device) -> bool:
    """Only an accepted request clears a refusal, and until then nothing new can be tried."""
    return device.session.strikes > 0 and bool(device.abilities.accepted_powers)


def _sendable(arms: Arms, wanted: Setting) -> Setting | None:
    """`wanted`, or its nearest safe neighbour where ChirpStack would see no change to send."""
    session = arms.device.session
    if not arms.allows(wanted) or not arms.within_reach(wanted.dr, wanted.power):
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
        if (
            arms.allows(other)
            and arms.within_reach(dr, other.power)
            and (may_be_refused or other.power in accepted)
        ):
            return other
    return None


def pay(arms: Arms, uplink: Uplink, size: int = REQUEST_BYTES) -> bool:
    """Take one command from the device's budget and from its gateway's, if both have room."""
    if not _affords(arms, uplink, size):
        return False
    gateway, airtime, duty = _bill(arms, uplink, size)
    gateway.spend(uplink.time, airtime, duty)
    arms.device.debt += 1
    return True


def _affords(arms: Arms, uplink: Uplink, size: int = REQUEST_BYTES) -> bool:
    gateway, airtime, duty = _bill(arms, uplink, size)
    return arms.device.debt + 1 <= arms.options.command_burst and gateway.affords(uplink.time, airtime, duty)


def _bill(arms: Arms, uplink: Uplink, size: int) -> tuple[Gateway, float, float]:
    """The gateway that will send a downlink, its airtime, and our share of that gateway's time."""
    region, network = arms.region, arms.network
    airtime = airtime_s(region.sfs[uplink.dr], size, region.rx1_bandwidth_hz, crc=False)
    gateway = network.gateway(arms.device.link.paths[0].gateway)
    return gateway, airtime, arms.options.gateway_duty / network.scale


def _runs_out(lease: Directive, uplink: Uplink, frames: int) -> bool:
    spare = frames // 4 if frames >= 64 else min(frames // 2, 16)
    return uplink.f_cnt > lease.until - spare or uplink.time > lease.expires - LEASE_S / 4


def _lease(arms: Arms, uplink: Uplink, outcome: Outcome) -> None:
    device, command = arms.device, arms.device.command
    pending = command if command is not None and command.fate is Fate.WANTED else None
    start = pending.start if pending else uplink.f_cnt
    outcome.directive = device.session.directive = Directive(
        pending.setting if pending else None,
        since=uplink.f_cnt,
        start=start,
        until=start + arms.options.lease_frames,
        expires=int(uplink.time) + LEASE_S,
    )
    device.has_variable = True


def _trouble(device: Device) -> Status:
    """Why commands keep failing."""
    unanswered = any(command.fate is Fate.UNANSWERED for command in device.commands[-3:])
    return Status.NOT_ANSWERING if unanswered else Status.NOT_SENT
