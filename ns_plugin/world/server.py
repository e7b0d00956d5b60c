"""ChirpStack 4's ADR bookkeeping for one device session, and its default algorithm.

It follows uplink/data.rs, downlink/data.rs, maccommand/link_adr.rs and adr/default.rs. Of the MAC
commands, only LinkADRReq and LinkCheckAns are modelled.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ns_plugin.core.directive import Directive
from ns_plugin.core.events import Answer, Setting
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.core.regions import Region
from ns_plugin.world.device import Frame

HISTORY = 20
#: The default of ChirpStack's `max_mac_command_error_count`: one refusal more ends ADR for the session.
MAX_REFUSALS = 1
EMPTY_DOWNLINK_BYTES = 12
LINK_ADR_REQ_BYTES = 5
LINK_CHECK_ANS_BYTES = 3


class Reply(NamedTuple):
    """A downlink that the server wants sent. With no `request` it only answers or acknowledges."""

    request: Setting | None = None
    #: The channels that the request's mask leaves on, if it changes them.
    channels_hz: tuple[int, ...] | None = None
    #: It carries a LinkCheckAns.
    link_check: bool = False

    @property
    def size(self) -> int:
        """PHY bytes. A new mask takes two commands."""
        commands = 2 if self.channels_hz else 1 if self.request else 0
        return EMPTY_DOWNLINK_BYTES + commands * LINK_ADR_REQ_BYTES + self.link_check * LINK_CHECK_ANS_BYTES


def default_adr(session: "ServerSession", snr: float | None = None) -> Setting:
    """ChirpStack's default algorithm, on the history's best SNR unless given another."""
    dr, power, nb_trans = session.setting
    snr = max(session.snrs) if snr is None else snr
    steps = int((snr - SNR_FLOOR_DB[session.region.sfs[dr]] - session.margin_db) / 3)
    dr = min(dr, session.max_dr)
    if steps > 0:
        faster = min(steps, session.max_dr - dr)
        dr += faster
        power += min(steps - faster, max(0, session.max_power_index - power))
    elif steps and session.powers.count(power) == HISTORY:
        power = max(0, power + steps)
    f_cnts = session.f_cnts
    lost = f_cnts[-1] - f_cnts[0] + 1 - HISTORY if len(f_cnts) == HISTORY else 0
    return Setting(dr, power, nb_trans_for_loss(nb_trans, lost / HISTORY))


def nb_trans_for_loss(nb_trans: int, loss: float) -> int:
    """Semtech's table, which ChirpStack and The Things Stack share."""
    if loss < 0.05:
        return 2 if nb_trans > 2 else 1
    now = min(max(nb_trans, 1), 3)
    return now if loss < 0.1 else min(now + 1, 3) if loss < 0.3 else 3


def plugin_adr(session: "ServerSession") -> Setting:
    """The cdlora plugin: obey `session.directive` while it holds, else the default algorithm."""
    current, directive = session.setting, session.directive
    answer = directive.answer(session.time, session.f_cnts, session.f_cnt, current) if directive else None
    if answer is None:
        return default_adr(session)
    if answer is current:
        return current
    dr = min(max(answer.dr, min(session.min_dr, current.dr)), session.max_dr)
    return Setting(dr, min(answer.power, session.max_power_index), answer.nb_trans)


Algorithm = Callable[["ServerSession"], Setting]


class ServerSession:
    """What the server believes about one device. Make a new one at each join.

    In a fixed plan, `channels_hz` is the gateways' sub-band: the server sends it as a mask until
    that is acknowledged, and again after every ADRACKReq. `mask_known` says that the join did so.
    """

    def __init__(
        self,
        region: Region,
        algorithm: Algorithm = default_adr,
        *,
        margin_db: float = 10.0,
        channels_hz: Sequence[int] = (),
        mask_known: bool = False,
    ) -> None:
        self.region = region
        self.algorithm = algorithm
        self.margin_db = margin_db
        self.min_dr = 0
        self.max_dr = region.max_dr
        self.max_power_index = region.max_power_index
        self.setting = Setting(0, 0, 1)
        #: The device variable, for `plugin_adr`. Set it after `uplink`, as the service can only then.
        self.directive: Directive | None = None
        #: Time and counter of the last uplink.
        self.time = 0.0
        self.f_cnt = -1
        #: The ADR history, oldest first: counter, best SNR and believed power index.
        self.f_cnts: deque[int] = deque(maxlen=HISTORY)
        self.snrs: deque[float] = deque(maxlen=HISTORY)
        self.powers: deque[int] = deque(maxlen=HISTORY)
        self.refusals = 0
        self.max_refusals = MAX_REFUSALS
        self._pending: Reply | None = None
        self._mask = tuple(channels_hz) if region.fixed_plan and channels_hz else None
        self._mask_due = None if mask_known else self._mask

    @property
    def locked_out(self) -> bool:
        return self.refusals > self.max_refusals

    def is_repeat(self, frame: Frame) -> bool:
        """ChirpStack drops a counter that has not risen: no event, no history, no downlink."""
        return frame.f_cnt <= self.f_cnt

    def expect_repeat(self) -> None:
        """Take the last counter again as if it were new, as under `skip_fcnt_check`. It stays one entry."""
        if self.f_cnts and self.f_cnts[-1] == self.f_cnt:
            for history in (self.f_cnts, self.snrs, self.powers):
                history.pop()
        self.f_cnt -= 1

    def uplink(self, frame: Frame, snr: float, time: float = 0.0) -> Reply | None:
        """Take a frame with its best SNR, and return the downlink that it calls for, if any."""
        if frame.f_cnt <= self.f_cnt:
            return None
        self.f_cnt, self.time = frame.f_cnt, time
        if frame.dr != self.setting.dr:
            self._adopt(Setting(frame.dr, 0, self.setting.nb_trans))
        if frame.adr_ack_req:
            self._mask_due = self._mask
        if frame.answer is not None:
            self._take_answer(frame.answer, frame.adr)
        self.f_cnts.append(frame.f_cnt)
        self.snrs.append(snr)
        self.powers.append(self.setting.power)
        wanted = self.algorithm(self) if frame.adr else self.setting
        if (wanted != self.setting or self._mask_due) and not self.locked_out:
            return self.expect(Reply(wanted, self._mask_due, frame.link_check))
        if frame.adr_ack_req or frame.confirmed or frame.link_check:
            return Reply(link_check=frame.link_check)
        return None

    def change_mask(self, channels_hz: Sequence[int]) -> None:
        """The operator has changed the region's channels, and restarted the server."""
        self._mask = self._mask_due = tuple(channels_hz)

    def expect(self, reply: Reply) -> Reply:
        """Note the request that the next LinkADRAns refers to."""
        self._pending = reply
        return reply

    def _adopt(self, setting: Setting) -> None:
        if setting != self.setting:
            self.f_cnts.clear()
            self.snrs.clear()
            self.powers.clear()
        self.setting = setting

    def _take_answer(self, answer: Answer, adr: bool) -> None:
        pending, self._pending = self._pending, None
        if pending is None or (asked := pending.request) is None:
            return
        now = self.setting
        if all(answer):
            self._adopt(asked)
        elif not adr and answer.channels:
            dr, power = asked.dr if answer.dr else now.dr, asked.power if answer.power else now.power
            self.setting = Setting(dr, power, asked.nb_trans)
        else:
            self.refusals += 1
            if not answer.power and asked.power == 0:
                self.setting = now._replace(power=1)
            elif not answer.power:  # ChirpStack reads a limit of 0 as no limit.
                self.max_power_index = asked.power - 1 or self.region.max_power_index
            return
        self.refusals = 0
        if pending.channels_hz == self._mask_due:
            self._mask_due = None


#: Its name in cdlora 0.1.
Session = ServerSession
