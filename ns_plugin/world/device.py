"""A Class A device's MAC layer, after LoRaWAN 1.0.4 as LoRaMac-node implements it."""

import random
from collections.abc import Callable, Sequence
from functools import lru_cache

from msgspec import Struct

from ns_plugin.core import Region, Setting
from ns_plugin.core.events import Answer
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, Radio, airtime_s, default_radio, milliwatts

ADR_ACK_LIMIT = 64
ADR_ACK_DELAY = 32
LINK_ADR_ANS_BYTES = 2
LINK_CHECK_REQ_BYTES = 1


class Quirks(Struct, frozen=True, kw_only=True):
    """Ways in which real devices depart from the specification."""

    refused_powers: frozenset[int] = frozenset()
    #: The radio tops out here, so the first power indices all emit the same.
    max_dbm: float | None = None
    #: Neither obeys nor answers a LinkADRReq.
    never_answers: bool = False
    #: False clears the ADR bit: the device takes only the channel mask, and never backs off.
    adr: bool = True


class Frame(Struct, gc=False):
    """One uplink, the same in each of its repeats."""

    f_cnt: int
    dr: int
    adr: bool
    adr_ack_req: bool
    answer: Answer | None
    #: Bytes of FOpts.
    mac_size: int
    payload_size: int
    confirmed: bool = False
    f_port: int = 1
    data: bytes = b""
    #: It carries a LinkCheckReq.
    link_check: bool = False


@lru_cache(maxsize=8192)
def _cost(radio: Radio, sf: int, dbm: float, size: int) -> tuple[float, float, float]:
    """Airtime, radiated energy and battery energy of one transmission."""
    airtime = airtime_s(sf, size)
    return airtime, milliwatts(dbm) * airtime, radio.transmit_mj(dbm, airtime)


class EndDevice:
    """A joined device, at the slowest rate and full power unless given a `setting`.

    Without `channels_hz` it starts on the region's default channels: all 64 in US915. `setting` and
    `channels_hz` may be assigned between frames, as firmware that steers itself does.
    `uniform` returns numbers in [0, 1), for hopping.
    """

    def __init__(
        self,
        region: Region,
        channels_hz: Sequence[int] = (),
        *,
        radio: Radio | None = None,
        quirks: Quirks | None = None,
        setting: Setting | None = None,
        uniform: Callable[[], float] = random.random,
    ) -> None:
        self.region = region
        self.radio = radio or default_radio(region)
        self.quirks = quirks or Quirks()
        self.adr = self.quirks.adr
        self._default_channels_hz = tuple(channels_hz) or region.default_channels_hz
        self._first_setting = setting or Setting(0, 0, 1)
        self._uniform = uniform
        ceiling = self.radio.max_dbm if self.quirks.max_dbm is None else self.quirks.max_dbm
        #: What each power index emits.
        self.powers_dbm = [min(region.power_dbm(i), ceiling) for i in range(region.max_power_index + 1)]
        self.frames = 0
        self.transmissions = 0
        self.radiated_mj = 0.0
        self.battery_mj = 0.0
        self.join()

    def join(self) -> None:
        """Start a new session. The counts of frames and energy run on."""
        self.setting = self._first_setting
        self.channels_hz = self._default_channels_hz
        #: The counter of the next frame.
        self.f_cnt = 0
        #: Transmissions of the current frame that are still to come.
        self.repeats_left = 0
        #: Firmware sets this to put a LinkCheckReq in the next frame.
        self.link_check = False
        self._unanswered = 0
        self._answer: Answer | None = None
        self._answer_size = 0

    def new_frame(self, payload_size: int, extra_mac_size: int = 0) -> Frame:
        """Begin the next frame; then `transmit` while `repeats_left`.

        A LinkADRAns rides in this frame only, so it is lost with it.
        """
        silent = self._unanswered
        ack_req = silent >= ADR_ACK_LIMIT and self.adr
        if ack_req:
            self._back_off(silent - ADR_ACK_LIMIT)
        dr, power, self.repeats_left = self.setting
        mac_size = self._answer_size + extra_mac_size
        frame = Frame(self.f_cnt, dr, self.adr, ack_req, self._answer, mac_size, payload_size)
        if self.link_check:
            frame.link_check, self.link_check = True, False
            frame.mac_size = mac_size = mac_size + LINK_CHECK_REQ_BYTES
        self._sf, self._dbm = self.region.sfs[dr], self.powers_dbm[power]
        self._cost = _cost(self.radio, self._sf, self._dbm, FRAME_OVERHEAD_BYTES + mac_size + payload_size)
        self._answer, self._answer_size = None, 0
        self._unanswered = silent + 1
        self.f_cnt += 1
        self.frames += 1
        return frame

    def _back_off(self, overdue: int) -> None:
        """Full power first, then a slower rate at each step, and at last the default channels."""
        if overdue < ADR_ACK_DELAY:
            return
        dr, _, nb_trans = self.setting
        if overdue >= 2 * ADR_ACK_DELAY and overdue % ADR_ACK_DELAY == 0:
            if dr > 0 and self.region.payload_limits[dr - 1]:
                dr -= 1
            else:
                nb_trans, self.channels_hz = 1, self._default_channels_hz
        self.setting = Setting(dr, 0, nb_trans)

    def transmit(self) -> tuple[int, int, float, float]:
        """Send the current frame once, and pay for it: (frequency, SF, dBm, airtime), as `Air.send` takes."""
        airtime, radiated, battery = self._cost
        self.radiated_mj += radiated
        self.battery_mj += battery
        self.transmissions += 1
        self.repeats_left -= 1
        channels = self.channels_hz
        return channels[int(self._uniform() * len(channels))], self._sf, self._dbm, airtime

    def hear(
        self, airtime: float, request: Setting | None = None, channels_hz: Sequence[int] | None = None
    ) -> None:
        """Receive a downlink, which ends the repeats and the back-off.

        `request` is its LinkADRReq, and `channels_hz` what its mask leaves on, if that changes.
        """
        self.battery_mj += self.radio.listen_mj(airtime)
        self.repeats_left = 0
        self._unanswered = 0
        if request is None or self.quirks.never_answers:
            return
        dr, power, nb_trans = request
        mask_ok = channels_hz is None or len(channels_hz) > 0
        power_ok = power == 15 or (power < len(self.powers_dbm) and power not in self.quirks.refused_powers)
        self._answer = Answer(power_ok, dr == 15 or dr <= self.region.max_dr, mask_ok)
        # A fixed plan's mask takes a block of two commands, each with its answer.
        self._answer_size = LINK_ADR_ANS_BYTES * (2 if channels_hz and self.region.fixed_plan else 1)
        if not all(self._answer):
            return
        self.channels_hz = tuple(channels_hz or self.channels_hz)
        if self.adr:
            now = self.setting  # 15 means "keep what you have".
            self.setting = Setting(
                now.dr if dr == 15 else dr, now.power if power == 15 else power, nb_trans or 1
            )
