"""The stored format: one byte of version, then MessagePack. Most structures are arrays, to be small.

Appending a field with a default needs no new version. Anything else does, with a migration here and a
sample under `tests/store/samples/`.
"""

from typing import Generic, TypeVar

import msgspec
from msgspec import Struct, field

from ns_plugin.chirpstack.entries import Origin, UplinkFrame
from ns_plugin.core.events import Downlink
from ns_plugin.core.network import Gateway
from ns_plugin.core.state import Device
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


class Record(Struct):
    """A device: the core's state, and what the service needs beside it."""

    device: Device = field(default_factory=Device)
    origin: Origin = Origin()
    #: Its profile's region, and whether that profile selects our plugin.
    region: str = ""
    uses_plugin: bool = False
    #: A frame whose event is yet to come, and a downlink that overtook that event.
    frame: UplinkFrame | None = None
    downlink: Downlink | None = None
    score: Score | None = None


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
