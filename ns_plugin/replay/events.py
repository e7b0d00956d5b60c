"""From a record, in whichever format, to the events that it holds."""

import json
from collections.abc import Iterator
from typing import Any, Protocol

from ns_plugin.replay.readers import chirpstack, event_up, frames, helium, things_stack
from ns_plugin.replay.readers.fields import CONTEXT, MAX_NAME, NO_GATEWAYS, Fields, LoggedEvent, fields_of

__all__ = ["MAX_NAME", "MAX_WRAPPERS", "NO_GATEWAYS", "Fields", "LoggedEvent", "is_whole", "parse", "unwrap"]


class FormatReader(Protocol):
    def matches(self, fields: Fields) -> bool: ...
    def parse(self, fields: Fields) -> LoggedEvent | None: ...


#: The first that matches reads the record. ChirpStack's v3 events are the least distinct, so they come last.
READERS: tuple[FormatReader, ...] = (things_stack, helium, frames, event_up, chirpstack)
#: How many wrappers may lie around an event, such as MQTT's `{"topic": ..., "payload": ...}`.
MAX_WRAPPERS = 3
#: What a wrapper may say of the event inside. `tst` is the time in mosquitto_sub's JSON.
_CONTEXT_KEYS = ("tst", "time", "timestamp", "topic")
_MAX_CONTEXT = 200
#: Keys that only the top level of a record has.
_TOP_KEYS = ("deviceinfo", "txinfo", "enddeviceids", "hotspots", "items")


def unwrap(value: Any, wrappers: int = MAX_WRAPPERS, context: str = "") -> Iterator[Fields]:
    """The records that a JSON value is, or holds. `context` is the text that was saved before it."""
    fields = fields_of(value)
    if fields and any(reader.matches(fields) for reader in READERS):
        fields[CONTEXT] = context[-_MAX_CONTEXT:]
        yield fields
    elif isinstance(value, dict | list) and wrappers:
        said = [str(fields[key]) for key in _CONTEXT_KEYS if isinstance(fields.get(key), str | int | float)]
        context = " ".join([*said, context])
        for member in value.values() if isinstance(value, dict) else value:
            # The Things Stack's console repeats the device's ids beside each event.
            if member is not fields.get("identifiers"):
                yield from unwrap(member, wrappers - 1, context)
    elif isinstance(value, str) and value.startswith("{"):
        try:
            quoted = json.loads(value)
        except (ValueError, RecursionError):
            return
        yield from unwrap(quoted, wrappers, context)


def is_whole(fields: Fields) -> bool:
    """False for what may be a part of a broken record: a v4 event's `deviceInfo` looks like a v3 event."""
    return not fields.keys().isdisjoint(_TOP_KEYS)


def parse(fields: Fields) -> LoggedEvent | None:
    """The event in a record from `unwrap`, or None for a kind that teaches nothing."""
    return next((reader.parse(fields) for reader in READERS if reader.matches(fields)), None)


#: Its name in the first release.
Logged = LoggedEvent
