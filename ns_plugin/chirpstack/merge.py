"""Entries of the event log and the frame log in one sequence.

The order only keeps each gateway's traffic in time. `service/pairing.py` does not depend on it.
"""

from collections.abc import Iterator

from ns_plugin.chirpstack.entries import Entry, UplinkFrame

#: ChirpStack polls each log once a second, so an entry that one log lacks for this long is not coming.
PATIENCE_S = 5.0
#: The most entries of one log that wait for the other.
MAX_WAITING = 256


def order(entry: Entry) -> tuple[int, int]:
    """Ids of two streams compare only to the millisecond. Within one, an uplink's frame is first."""
    return int(entry.event.time * 1e3 + 5e-4), 0 if isinstance(entry.event, UplinkFrame) else 1


class Merge:
    """Collects the entries of many streams. It holds none back, so `is_event` and `now` are unused."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, entry: Entry, is_event: bool = False, now: float = 0.0) -> None:
        self._entries.append(entry)

    def drain(self, now: float = 0.0) -> Iterator[Entry]:
        entries, self._entries = self._entries, []
        return iter(sorted(entries, key=order))
