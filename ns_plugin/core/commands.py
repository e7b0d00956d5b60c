"""The setting that a device really uses, from the LinkADRReq and LinkADRAns in the frame log.

No uplink states its power or its repeats, so they must be tracked. Only this module changes
`session.setting`, and only in `_use`.
"""

from ns_plugin.core.command_states import (
    FREE_RETRIES,
    MAX_LEAD,
    MAX_WAIT_FRAMES,
    TRANSITIONS,
    WEAK_DOWNLINK_FAILURES,
    WEAK_DOWNLINK_WAIT_FRAMES,
    CommandEvent,
    abandon,
    advance,
)
from ns_plugin.core.directive import COMMAND_SPAN
from ns_plugin.core.events import Answer, Downlink, Setting, Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.state import IGNORED_RATES, CommandState, Device, Session

__all__ = [
    "FREE_RETRIES",
    "MAX_LEAD",
    "MAX_WAIT_FRAMES",
    "TRANSITIONS",
    "WEAK_DOWNLINK_FAILURES",
    "WEAK_DOWNLINK_WAIT_FRAMES",
    "abandon",
    "advance",
    "assume_full_power",
    "begin",
    "lose_track",
    "see_downlink",
    "see_uplink",
]

#: LoRaWAN's ADR_ACK_LIMIT and ADR_ACK_DELAY: frames without a downlink until a device asks for
#: one, and further frames until it returns to full power.
ACK_LIMIT, ACK_DELAY = 64, 32
#: By default, ChirpStack sends no more LinkADRReq in a session after this many refusals in a row.
LOCK_OUT_REFUSALS = 2
#: Frames for which the power may be one of two values before it counts as unknown.
MAX_UNCERTAIN_FRAMES = 16
#: A device that keeps its own rate is asked again after this many frames, then after twice as many.
RATE_RETRY_FRAMES = 128
#: Frames over which a device's own changes of rate are averaged.
RATE_DROP_FRAMES = 200
_WANTED = CommandState.WANTED


def begin(device: Device, uplink: Uplink) -> None:
    """Take the first uplink that we see of a session. Only a join shows that it is at full power."""
    session = device.session
    session.believed = Setting(uplink.dr, 0, 1)
    _use(session, session.believed, session.certain)
    if not session.from_join:
        lose_track(device)


def see_downlink(device: Device, downlink: Downlink, outcome: Outcome) -> None:
    session, command, request = device.session, device.command, downlink.request
    session.downlink_f_cnt = session.f_cnt
    if request is None:
        return
    session.request = request
    if command is None or session.f_cnt < command.start:
        return
    if request == command.setting:
        advance(device, CommandEvent.REQUEST_SEEN, outcome)
    elif request != session.believed and request[1:] == command.setting[1:]:
        # Our power and repeats at another rate: the plugin applied the operator's limit.
        low, high = session.dr_range
        session.dr_range = (low, request.dr) if request.dr < command.setting.dr else (request.dr, high)
        command.setting = request
        advance(device, CommandEvent.REQUEST_SEEN, outcome)


def see_uplink(device: Device, uplink: Uplink, gap: int, outcome: Outcome) -> Setting:
    """Work out the setting behind this uplink. Returns the one behind the `gap` frames before it."""
    session, commands = device.session, device.commands
    if commands and commands[-1].state is _WANTED:
        if session.f_cnt >= commands[-1].start:
            advance(device, CommandEvent.TURN_PASSED, outcome)
        elif uplink.f_cnt >= commands[-1].start + COMMAND_SPAN:
            advance(device, CommandEvent.EXPIRED, outcome)
    request, session.request = session.request, None
    answer = uplink.mac.answer if uplink.mac else None
    if uplink.dr != session.believed.dr:
        session.believed = Setting(uplink.dr, 0, session.believed.nb_trans)
    if request is not None:
        if answer is None:
            _see_no_answer(device, request, uplink, gap, outcome)
        else:
            _see_answer(device, request, uplink, answer, outcome)
    elif answer is not None:
        lose_track(device)
    during_gap = session.setting
    if uplink.dr != during_gap.dr:
        _follow_own_rate(device, uplink)
    _follow_back_off(session, uplink)
    _age_abilities(device, uplink)
    session.confirms = uplink.confirmed
    session.uncertain_frames = 0 if session.certain else session.uncertain_frames + 1
    if session.uncertain_frames == MAX_UNCERTAIN_FRAMES:
        lose_track(device)
    return during_gap


def assume_full_power(session: Session, dr: int, nb_trans: int, certain: bool) -> None:
    """For a device that has gone back to full power by itself."""
    _use(session, Setting(dr, 0, nb_trans), certain)
    session.next_decision = 0


def lose_track(device: Device) -> None:
    """Mark the power as unknown, and assume the maximum, which can only understate the link."""
    session = device.session
    if session.setting.power:
        device.link.widen(2.0 * session.setting.power)
    _use(session, session.setting._replace(power=0), certain=False)
    device.calibrated = False


def _use(session: Session, setting: Setting, certain: bool) -> None:
    # NbTrans 0 asks for the default.
    session.setting, session.certain = setting if setting.nb_trans else setting._replace(nb_trans=1), certain


def _see_answer(device: Device, request: Setting, uplink: Uplink, answer: Answer, outcome: Outcome) -> None:
    session = device.session
    if all(answer):
        _note_refusals(device, request, answer)
        session.believed = request._replace(nb_trans=max(1, request.nb_trans))
        if uplink.adr and request.dr != session.setting.dr:
            _note_obedience(device, ignored=uplink.dr == session.setting.dr)
        _use(session, request._replace(dr=uplink.dr) if uplink.dr == session.setting.dr else request, True)
    elif uplink.adr or not answer.channels:
        if uplink.adr:
            _note_refusals(device, request, answer)
        session.refusals += 1
        if not answer.power and request.power == 0:
            session.believed = session.believed._replace(power=1)  # ChirpStack's allowance for the RN2483
        advance(device, CommandEvent.REJECTED, outcome)
        return
    # With the ADR bit off a device takes only the channel mask, which ChirpStack counts as a success.
    session.refusals = session.unproven_mask = 0
    advance(device, CommandEvent.ACCEPTED, outcome)


def _note_refusals(device: Device, request: Setting, answer: Answer) -> None:
    abilities = device.abilities
    if answer.power:
        abilities.accepted_powers.add(request.power)
        abilities.refused_powers.discard(request.power)
    else:
        abilities.refused_powers.add(request.power)
        abilities.accepted_powers.discard(request.power)
    if not answer.dr:
        abilities.refused_drs.add(request.dr)


def _note_obedience(device: Device, ignored: bool) -> None:
    """The device has accepted another rate, and either made the change or `ignored` it."""
    abilities = device.abilities
    abilities.ignored_rates = min(abilities.ignored_rates + 1, 16) if ignored else 0
    doublings = abilities.ignored_rates - IGNORED_RATES
    abilities.rate_retry_in = min(RATE_RETRY_FRAMES << doublings, MAX_WAIT_FRAMES) if doublings >= 0 else 0
    if ignored:
        device.session.next_decision = 0


def _see_no_answer(device: Device, request: Setting, uplink: Uplink, gap: int, outcome: Outcome) -> None:
    """No answer: the request was lost, or else the one frame that carried the answer was."""
    session = device.session
    changed_rate = request.dr != session.setting.dr
    answer_may_be_lost = gap > 0 or uplink.mac is None
    if uplink.dr == request.dr and request != session.setting and (changed_rate or answer_may_be_lost):
        _use(session, request, certain=changed_rate)
    if answer_may_be_lost and not changed_rate:
        session.next_decision = 0
    advance(device, CommandEvent.SILENCE, outcome)


def _follow_own_rate(device: Device, uplink: Uplink) -> None:
    """ADR back-off restores full power before it lowers the rate. The retries of a confirmed frame do not."""
    session = device.session
    dr, power, nb_trans = session.setting
    if uplink.confirmed and uplink.dr < dr:
        device.abilities.rate_drops += 1 / RATE_DROP_FRAMES
        _use(session, Setting(uplink.dr, power, nb_trans), session.certain and not power)
        session.next_decision = 0
    else:
        assume_full_power(session, uplink.dr, nb_trans, session.certain)


def _follow_back_off(session: Session, uplink: Uplink) -> None:
    if uplink.mac is None:
        return
    if not uplink.mac.adr_ack_req:
        sent, at_least = session.downlink_f_cnt, uplink.f_cnt - ACK_LIMIT
        session.heard_downlink_f_cnt = sent if sent > at_least else at_least
    elif uplink.f_cnt - session.heard_downlink_f_cnt > ACK_LIMIT + ACK_DELAY and session.setting.power:
        assume_full_power(session, session.setting.dr, session.setting.nb_trans, session.certain)


def _age_abilities(device: Device, uplink: Uplink) -> None:
    abilities = device.abilities
    abilities.used_drs.add(uplink.dr)
    if abilities.rate_retry_in:
        abilities.rate_retry_in -= 1
    if abilities.rate_drops:
        abilities.rate_drops -= abilities.rate_drops / RATE_DROP_FRAMES


# Earlier names.
Sign, LOCK_OUT_STRIKES, MAX_DOUBTED_FRAMES = CommandEvent, LOCK_OUT_REFUSALS, MAX_UNCERTAIN_FRAMES
