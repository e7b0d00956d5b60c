"""The stored format: one byte of version, then MessagePack. Most structures are arrays, to be small.

Appending a field with a default needs no new version. Anything else does, with a migration here and a
sample under `tests/store/samples/`.
"""

from typing import Generic, TypeVar

import msgspec
from msgspec import Struct, field

from ns_plugin.chirpstack.entries import Origin, UplinkFrame
from ns_plugin.core import Device, Downlink, Join, Uplink
from ns_plugin.core.network import Gateway
from ns_plugin.core.trial import Score
from ns_plugin.errors import InputError

FORMAT = 1
_T = TypeVar("_T")


class CorruptRecord(Exception):
    """One stored value cannot be read."""


class NewerFormat(InputError):
    def __init__(self, found: int) -> None:
        super().__init__(
            f"the stored state has format {found}, and this cdlora reads up to {FORMAT}: "
            "upgrade cdlora (the state is untouched)"
        )


# A list of two kinds of structure can be read back only if each is stored with its kind.
class WaitingUplink(Uplink, frozen=True, tag="uplink"): ...


class WaitingJoin(Join, frozen=True, tag="join"): ...


class WaitingFrame(UplinkFrame, frozen=True, tag="frame"): ...


class WaitingDownlink(Downlink, frozen=True, tag="downlink"): ...


class Unpaired(Struct, array_like=True, gc=False):
    """What `service/pairing.py` remembers of a device."""

    #: Entries that wait for their other half, or behind one that does: of the event log, and the frame log.
    events: list[WaitingUplink | WaitingJoin] = []
    frames: list[WaitingFrame | WaitingDownlink] = []
    #: The last uplink to be matched, by the frame log's clock and by the event log's.
    frame_time: float = 0.0
    event_time: float = 0.0
    #: The last downlink to be applied, by the frame log's clock.
    downlink_time: float = 0.0


class Record(Struct, gc=False):
    """A device: the core's state, and what the service needs beside it."""

    device: Device = field(default_factory=Device)
    origin: Origin = Origin()
    #: Its profile's region, and whether that profile selects our plugin.
    region: str = ""
    uses_plugin: bool = False
    #: As cdlora 0.1 stored a frame whose event was yet to come, and its downlink. Moved to `unpaired`.
    frame: UplinkFrame | None = None
    downlink: Downlink | None = None
    score: Score | None = None
    unpaired: Unpaired | None = None
    #: Its profile has TS004 v2, whose session counters any write would zero.
    has_ts004_v2: bool = False
    #: It had ChirpStack's `skip_fcnt_check` when we last read it.
    skips_f_cnt_check: bool = False


class Codec(Generic[_T]):
    def __init__(self, kind: type[_T]) -> None:
        self._decode = msgspec.msgpack.Decoder(kind).decode
        self._encode = msgspec.msgpack.Encoder().encode
        self._version = bytes([FORMAT])

    def encode(self, value: _T) -> bytes:
        return self._version + self._encode(value)

    def decode(self, raw: bytes) -> _T:
        """The store as a whole carries the version that decides on refusal; a stray one here is damage."""
        if raw[:1] != self._version:
            raise CorruptRecord(f"unknown version byte {raw[:1].hex()}")
        try:
            return self._decode(memoryview(raw)[1:])
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise CorruptRecord(str(error)) from None


RECORDS = Codec(Record)
GATEWAYS = Codec(Gateway)
