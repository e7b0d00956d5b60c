"""A Class A device that speaks real frames: `world.EndDevice` with keys, a channel table and firmware."""

import hashlib
from typing import NamedTuple

from ns_plugin.core import Setting
from ns_plugin.core.events import Answer
from ns_plugin.virtual import mac
from ns_plugin.virtual.frames import BadFrame, DataFrame, JoinAccept, JoinRequest, Keys, Kind
from ns_plugin.virtual.mac import Cid, LinkAdrReq, NewChannelReq
from ns_plugin.world.device import LINK_ADR_ANS_BYTES, EndDevice

#: Answers that never vary: every setting is accepted, the battery is full and the margin 10 dB.
_FIXED_ANSWERS = {
    Cid.DUTY_CYCLE: b"",
    Cid.RX_PARAM_SETUP: b"\x07",
    Cid.DEV_STATUS: b"\xfe\x0a",
    Cid.NEW_CHANNEL: b"\x03",
    Cid.RX_TIMING_SETUP: b"",
    Cid.TX_PARAM_SETUP: b"",
    Cid.DL_CHANNEL: b"\x03",
}


class Message(NamedTuple):
    """What firmware hands to the MAC."""

    data: bytes = bytes(7)
    f_port: int = 1
    confirmed: bool = False
    #: Replaces the MAC's setting, from this uplink on.
    setting: Setting | None = None
    #: The channel for this uplink alone. None lets the MAC hop.
    frequency_hz: int | None = None
    #: Ask the network how well it heard this uplink.
    link_check: bool = False
    #: A frame of the node SDK's, which carries nothing for the application.
    control: bool = False

    @property
    def payload_bits(self) -> int:
        return 0 if self.control else 8 * len(self.data)


class Firmware:
    """The application on a device. This one sends the same message each time; subclass it for more."""

    def __init__(self, message: Message | None = None) -> None:
        self.message = message or Message()

    def joined(self, device: "VirtualDevice") -> None:
        """A session has begun."""

    def next_message(self, device: "VirtualDevice") -> Message:
        return self.message

    def sent(self, device: "VirtualDevice", downlink: DataFrame | None) -> None:
        """The uplink and its repeats are over. `downlink` is what came back, decrypted, if anything did."""


class Request(NamedTuple):
    """A LinkADRReq that the device heard, and the uplink that drew it."""

    f_cnt: int
    setting: Setting


class VirtualDevice:
    """`mac` holds the setting, the channels and the counts of frames and energy; joins are not counted."""

    def __init__(self, dev_eui: str, mac: EndDevice, firmware: Firmware | None = None) -> None:
        self.dev_eui = dev_eui
        self.app_key = hashlib.sha256(dev_eui.encode()).digest()[:16]
        self.mac = mac
        self.firmware = firmware or Firmware()
        self.message = Message()
        #: Frames that a gateway heard, and their payload.
        self.delivered = 0
        self.delivered_bits = 0
        self.downlinks = 0
        self.requests: list[Request] = []
        self.answers: list[Answer] = []
        #: Of the last uplink: its data rate, and the margin in the LinkCheckAns that it drew.
        self.sent_dr = 0
        self.link_margin_db: int | None = None
        self._dev_nonce = 0
        self.reboot()

    def reboot(self) -> None:
        """Lose the session, so that the next transmission is a join request."""
        self._keys: Keys | None = None
        self.dev_addr = 0
        #: Every channel that the device knows, on or off, by index.
        self.channels: dict[int, int] = {}
        self._f_cnt_down = 0
        self._other_answers = b""
        self._must_ack = False

    @property
    def joined(self) -> bool:
        return self._keys is not None

    def join_request(self) -> bytes:
        self._dev_nonce += 1
        return JoinRequest(self.dev_eui, self._dev_nonce).seal(self.app_key)

    def accept_join(self, phy: bytes) -> None:
        try:
            accept = JoinAccept.open(phy, self.app_key)
        except BadFrame:
            return
        self._keys, self.dev_addr = accept.keys(self.app_key, self._dev_nonce), accept.dev_addr
        self.mac.join()
        self.channels, enabled = mac.parse_cf_list(accept.cf_list, self.mac.region.default_channels_hz)
        self.mac.channels_hz = self._frequencies(enabled)
        self.firmware.joined(self)

    def next_frame(self) -> bytes:
        """The firmware's next message, with the answers that the MAC owes."""
        assert self._keys, "the device has not joined"
        message = self.message = self.firmware.next_message(self)
        self.mac.setting = message.setting or self.mac.setting
        f_opts, self._other_answers = self._other_answers, b""
        if message.link_check:
            f_opts += bytes([Cid.LINK_CHECK])
        frame = self.mac.new_frame(len(message.data), len(f_opts))
        self.sent_dr, self.link_margin_db = frame.dr, None
        if frame.answer is not None:
            self.answers.append(frame.answer)
            f_opts += mac.link_adr_ans(frame.answer) * ((frame.mac_size - len(f_opts)) // LINK_ADR_ANS_BYTES)
        kind = Kind.ConfirmedDataUp if message.confirmed else Kind.UnconfirmedDataUp
        flags = frame.adr, frame.adr_ack_req, self._must_ack
        self._must_ack = False
        data = DataFrame(kind, self.dev_addr, frame.f_cnt, f_opts, message.f_port, message.data, *flags)
        return data.seal(self._keys)

    def receive(self, phy: bytes, airtime_s: float) -> DataFrame | None:
        """Obey a downlink, unless it is a replay or meant for another device."""
        assert self._keys, "the device has not joined"
        try:
            frame = DataFrame.open(phy, self._keys, self._f_cnt_down)
        except BadFrame:
            return None
        self._f_cnt_down, self._must_ack = frame.f_cnt + 1, frame.confirmed
        self.downlinks += 1
        block = []
        for cid, payload in mac.split(frame.mac_commands, downlink=True):
            if cid == Cid.LINK_ADR:
                block.append(LinkAdrReq.parse(payload))
            elif cid == Cid.LINK_CHECK:
                self.link_margin_db = payload[0]
            elif cid == Cid.NEW_CHANNEL:
                self._set_channel(NewChannelReq.parse(payload))
            if cid in _FIXED_ANSWERS:
                self._other_answers += bytes([cid]) + _FIXED_ANSWERS[cid]
        if block:
            self.requests.append(Request(self.mac.f_cnt - 1, block[-1].setting))
            self.mac.hear(airtime_s, block[-1].setting, self._masked(block))
        else:
            self.mac.hear(airtime_s)
        return frame

    def _enabled(self) -> set[int]:
        return {index for index, hz in self.channels.items() if hz in self.mac.channels_hz}

    def _frequencies(self, enabled: set[int]) -> tuple[int, ...]:
        return tuple(hz for index, hz in sorted(self.channels.items()) if index in enabled)

    def _set_channel(self, request: NewChannelReq) -> None:
        enabled = self._enabled() | {request.slot}
        self.channels[request.slot] = request.frequency_hz
        if not request.frequency_hz:
            del self.channels[request.slot]
        self.mac.channels_hz = self._frequencies(enabled)

    def _masked(self, block: list[LinkAdrReq]) -> tuple[int, ...] | None:
        """The channels that the block leaves on, or None for a lone request that changes none."""
        enabled = before = self._enabled()
        for request in block:
            enabled = request.applied_to(enabled, self.channels)
        return None if enabled == before and len(block) == 1 else self._frequencies(enabled)
