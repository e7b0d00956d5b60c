"""The LoRaWAN 1.0.x MAC commands that ChirpStack sends to a Class A device, and the CFList."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from ns_plugin.core import Setting
from ns_plugin.core.events import Answer


class Cid(IntEnum):
    LINK_CHECK = 2
    LINK_ADR = 3
    DUTY_CYCLE = 4
    RX_PARAM_SETUP = 5
    DEV_STATUS = 6
    NEW_CHANNEL = 7
    RX_TIMING_SETUP = 8
    TX_PARAM_SETUP = 9
    DL_CHANNEL = 10
    DEVICE_TIME = 13


#: Payload bytes of each command, as (uplink, downlink).
_SIZES: dict[int, tuple[int, int]] = {
    Cid.LINK_CHECK: (0, 2),
    Cid.LINK_ADR: (1, 4),
    Cid.DUTY_CYCLE: (0, 1),
    Cid.RX_PARAM_SETUP: (1, 4),
    Cid.DEV_STATUS: (2, 0),
    Cid.NEW_CHANNEL: (1, 5),
    Cid.RX_TIMING_SETUP: (0, 1),
    Cid.TX_PARAM_SETUP: (0, 1),
    Cid.DL_CHANNEL: (1, 4),
    Cid.DEVICE_TIME: (0, 5),
}


def split(commands: bytes, *, downlink: bool) -> Iterator[tuple[Cid, bytes]]:
    """Each command and its payload. Commands carry no length, so an unknown one ends the list."""
    while commands and commands[0] in _SIZES:
        end = 1 + _SIZES[commands[0]][downlink]
        if end > len(commands):
            return
        yield Cid(commands[0]), commands[1:end]
        commands = commands[end:]


def _bits(indices: Iterable[int]) -> int:
    return sum(1 << index for index in indices)


def _indices(bits: int) -> set[int]:
    return {index for index in range(bits.bit_length()) if bits >> index & 1}


class LinkAdrReq(NamedTuple):
    setting: Setting
    mask: int
    #: Which 16 channels `mask` covers; 6 and 7 switch all channels at once.
    mask_control: int = 0

    def pack(self) -> bytes:
        dr, power, nb_trans = self.setting
        return struct.pack(
            "<BBHB", Cid.LINK_ADR, dr << 4 | power, self.mask, self.mask_control << 4 | nb_trans
        )

    @staticmethod
    def parse(payload: bytes) -> "LinkAdrReq":
        rate, mask, redundancy = struct.unpack("<BHB", payload)
        return LinkAdrReq(Setting(rate >> 4, rate & 15, redundancy & 15), mask, redundancy >> 4 & 7)

    def applied_to(self, enabled: set[int], defined: Iterable[int]) -> set[int]:
        """The 125 kHz channels that are on after this request."""
        if self.mask_control >= 6:
            return set(defined) if self.mask_control == 6 else set()
        first = 16 * self.mask_control
        return {index for index in enabled if not first <= index < first + 16} | _indices(self.mask << first)


def link_adr_ans(answer: Answer) -> bytes:
    return bytes([Cid.LINK_ADR, answer.power << 2 | answer.dr << 1 | answer.channels])


def parse_link_adr_ans(payload: bytes) -> Answer:
    return Answer(power=bool(payload[0] & 4), dr=bool(payload[0] & 2), channels=bool(payload[0] & 1))


def _pack_hz(frequency_hz: int) -> bytes:
    return (frequency_hz // 100).to_bytes(3, "little")


def _parse_hz(packed: bytes) -> int:
    return 100 * int.from_bytes(packed, "little")


class NewChannelReq(NamedTuple):
    slot: int
    frequency_hz: int
    max_dr: int = 5
    min_dr: int = 0

    def pack(self) -> bytes:
        rates = bytes([self.max_dr << 4 | self.min_dr])
        return bytes([Cid.NEW_CHANNEL, self.slot]) + _pack_hz(self.frequency_hz) + rates

    @staticmethod
    def parse(payload: bytes) -> "NewChannelReq":
        return NewChannelReq(payload[0], _parse_hz(payload[1:4]), payload[4] >> 4, payload[4] & 15)


def channel_list(frequencies_hz: Sequence[int]) -> bytes:
    """The CFList that adds up to five channels."""
    return b"".join(map(_pack_hz, frequencies_hz)).ljust(16, b"\0")


def mask_list(enabled: Iterable[int]) -> bytes:
    """The CFList that narrows a fixed plan."""
    return _bits(enabled).to_bytes(15, "little") + b"\x01"


def parse_cf_list(cf_list: bytes, default_hz: Sequence[int]) -> tuple[dict[int, int], set[int]]:
    """A device's channels by index after a join, and the indices that are on."""
    channels = dict(enumerate(default_hz))
    if cf_list[15:] == b"\x01":
        return channels, _indices(int.from_bytes(cf_list[:15], "little")) & set(channels)
    extra = (_parse_hz(cf_list[at : at + 3]) for at in range(0, 15, 3))
    channels |= {slot: hz for slot, hz in enumerate(extra, len(default_hz)) if hz}
    return channels, set(channels)
