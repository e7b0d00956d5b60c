"""One device's event and frame streams, put back in order."""

from collections import deque
from collections.abc import Iterator

from ns_plugin.chirpstack.entries import Entry, UplinkFrame
from ns_plugin.core.events import Uplink

#: ChirpStack polls each stream once a second; one that is silent for this long has nothing to add.
PATIENCE_S = 5.0
MAX_WAITING = 256


def order(entry: Entry) -> tuple[int, int]:
    """Ids of two streams compare only to the millisecond. Within one, an uplink's frame is first."""
    return int(entry.event.time * 1e3 + 5e-4), 0 if isinstance(entry.event, UplinkFrame) else 1


class Merge:
    """Frames and uplink events alternate, so each stream waits only when it would overtake the other."""

    def __init__(self) -> None:
        self._events: deque[Entry] = deque()
        self._frames: deque[Entry] = deque()
        self._event_due = False
        #: When each stream, frames first, was last heard, or began to be waited for.
        self._heard = [0.0, 0.0]

    def __bool__(self) -> bool:
        return bool(self._events or self._frames)

    def add(self, entry: Entry, is_event: bool, now: float) -> None:
        if not self:
            self._heard = [now, now]
        self._heard[is_event] = now
        (self._events if is_event else self._frames).append(entry)

    def drain(self, now: float) -> Iterator[Entry]:
        while (queue := self._next(now)) is not None:
            entry = queue.popleft()
            if isinstance(entry.event, UplinkFrame | Uplink):
                self._event_due = isinstance(entry.event, UplinkFrame)
            yield entry

    def _next(self, now: float) -> deque[Entry] | None:
        events, frames = self._events, self._frames
        if events and frames:
            return frames if order(frames[0]) <= order(events[0]) else events
        if not (queue := events or frames):
            return None
        overtakes = isinstance(queue[0].event, UplinkFrame if self._event_due else Uplink)
        other_is_silent = now - self._heard[queue is frames] > PATIENCE_S
        return queue if not overtakes or other_is_silent or len(queue) > MAX_WAITING else None
