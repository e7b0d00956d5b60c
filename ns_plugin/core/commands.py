"""The life of a LinkADRReq, and from it the setting that a device really uses."""

from enum import Enum, auto

from ns_plugin.core.events import Answer, Downlink, Setting, Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.state import Device, Fate, Session

#: LoRaWAN's ADR_ACK_LIMIT and ADR_ACK_DELAY: frames without a downlink until a device asks for
#: one, and further frames until it returns to full power.
ACK_LIMIT, ACK_DELAY = 64, 32
#: By default, ChirpStack sends no more LinkADRReq in a session after this many refusals in a row.
LOCK_OUT_STRIKES = 2
#: Failures in a row that are retried at once; later ones wait twice as long each time.
FREE_RETRIES = 2
MAX_WAIT_FRAMES = 2048
#: Less, for the first failures of a device that has answered before: its downlink is weak, and not dead.
WEAK_DOWNLINK_FAILURES, WEAK_DOWNLINK_WAIT_FRAMES = 12, 16
MAX_LEAD = 7
MAX_DOUBTED_FRAMES = 16
_WANTED = Fate.WANTED


class Sign(Enum):
    REQUEST_SEEN = auto()
    TURN_PASSED = auto()
    ACCEPTED = auto()
    REJECTED = auto()
    SILENCE = auto()


TRANSITIONS = {
    (Fate.WANTED, Sign.REQUEST_SEEN): Fate.SENT,
    (Fate.WANTED, Sign.TURN_PASSED): Fate.UNSENT,
    (Fate.SENT, Sign.ACCEPTED): Fate.ACKNOWLEDGED,
    (Fate.SENT, Sign.REJECTED): Fate.REFUSED,
    (Fate.SENT, Sign.SILENCE): Fate.UNANSWERED,
}


def advance(device: Device, sign: Sign, outcome: Outcome) -> None:
    """Move our open command, if there is one and `sign` concerns it."""
    command, session = device.command, device.session
    fate = TRANSITIONS.get((command.fate, sign)) if command else None
    if command is None or fate is None:
        return
    command.fate = fate
    outcome.fates += (fate,)
    if fate is Fate.ACKNOWLEDGED:
        session.failures = 0
        device.lead = device.lead * 3 // 4
    elif fate is not Fate.SENT:
        session.failures += 1
        session.next_decision = 0
        if session.failures > FREE_RETRIES:
            weak = device.abilities.accepted_powers and session.failures <= WEAK_DOWNLINK_FAILURES
            longest = WEAK_DOWNLINK_WAIT_FRAMES if weak else MAX_WAIT_FRAMES
            session.next_command = session.f_cnt + min(1 << session.failures, longest)
    if fate is Fate.UNSENT:
        device.debt = max(0.0, device.debt - 1)
        device.lead = min(2 * device.lead + 1, MAX_LEAD)


def abandon(device: Device, outcome: Outcome) -> None:
    """Close our open command, whose session or lease has ended."""
    advance(device, Sign.TURN_PASSED, outcome)
    advance(device, Sign.SILENCE, outcome)


def see_downlink(device: Device, downlink: Downlink, outcome: Outcome) -> None:
    session, command, request = device.session, device.command, downlink.request
    session.downlink_f_cnt = session.f_cnt
    if request is None:
        return
    session.request = request
    if command is None or session.f_cnt < command.start:
        return
    if request == command.setting:
        advance(device, Sign.REQUEST_SEEN, outcome)
    elif request != session.believed and request[1:] == command.setting[1:]:
        # Our power and repeats at another rate: the plugin applied the operator's limit.
        low, high = session.dr_range
        session.dr_range = (low, request.dr) if request.dr < command.setting.dr else (request.dr, high)
        command.setting = request
        advance(device, Sign.REQUEST_SEEN, outcome)


def see_uplink(device: Device, uplink: Uplink, gap: int, outcome: Outcome) -> Setting:
    """Work out the setting behind this uplink. Returns the one behind the `gap` frames before it."""
    session = device.session
    if device.commands and device.commands[-1].fate is _WANTED and session.f_cnt >= device.commands[-1].start:
        advance(device, Sign.TURN_PASSED, outcome)
    request, session.request = session.request, None
    answer = uplink.mac.answer if uplink.mac else None
    if uplink.dr != session.believed.dr:
        session.believed = Setting(uplink.dr, 0, session.believed.nb_trans)
    if request is not None:
        if answer is None:
            _take_silence(device, request, uplink, gap, outcome)
        else:
            _take_answer(device, request, answer, outcome)
    elif answer is not None:
        lose_track(device)
    during_gap = session.setting
    if uplink.dr != during_gap.dr:
        session.setting = Setting(uplink.dr, 0, during_gap.nb_trans)
        session.next_decision = 0
    _follow_back_off(session, uplink)
    device.abilities.used_drs.add(uplink.dr)
    session.doubted_frames = 0 if session.certain else session.doubted_frames + 1
    if session.doubted_frames == MAX_DOUBTED_FRAMES:
        lose_track(device)
    return during_gap


def lose_track(device: Device) -> None:
    """The power is anyone's guess. Assuming the most makes the link look no better than it is."""
    session = device.session
    if session.setting.power:
        device.link.loosen(2.0 * session.setting.power)
    session.setting = session.setting._replace(power=0)
    session.certain = device.calibrated = False


def _take_answer(device: Device, request: Setting, answer: Answer, outcome: Outcome) -> None:
    session, abilities = device.session, device.abilities
    if answer.power:
        abilities.accepted_powers.add(request.power)
        abilities.refused_powers.discard(request.power)
    else:
        abilities.refused_powers.add(request.power)
        abilities.accepted_powers.discard(request.power)
    if not answer.dr:
        abilities.refused_drs.add(request.dr)
    if all(answer):
        # NbTrans 0 asks for the default.
        session.setting = session.believed = request._replace(nb_trans=max(1, request.nb_trans))
        session.certain, session.strikes, session.unproven_mask = True, 0, 0
        advance(device, Sign.ACCEPTED, outcome)
        return
    session.strikes += 1
    if not answer.power and request.power == 0:
        session.believed = session.believed._replace(power=1)  # ChirpStack's allowance for the RN2483
    advance(device, Sign.REJECTED, outcome)


def _take_silence(device: Device, request: Setting, uplink: Uplink, gap: int, outcome: Outcome) -> None:
    """No answer: the request was lost, or else the one frame that carried the answer was."""
    session = device.session
    changed_rate = request.dr != session.setting.dr
    answer_may_be_lost = gap > 0 or uplink.mac is None
    if uplink.dr == request.dr and request != session.setting and (changed_rate or answer_may_be_lost):
        session.setting = request._replace(nb_trans=max(1, request.nb_trans))
        session.certain = changed_rate
    if answer_may_be_lost and not changed_rate:
        session.next_decision = 0
    advance(device, Sign.SILENCE, outcome)


def _follow_back_off(session: Session, uplink: Uplink) -> None:
    if uplink.mac is None:
        return
    if not uplink.mac.adr_ack_req:
        sent, at_least = session.downlink_f_cnt, uplink.f_cnt - ACK_LIMIT
        session.heard_downlink_f_cnt = sent if sent > at_least else at_least
    elif uplink.f_cnt - session.heard_downlink_f_cnt > ACK_LIMIT + ACK_DELAY and session.setting.power:
        session.setting = session.setting._replace(power=0)
        session.next_decision = 0
