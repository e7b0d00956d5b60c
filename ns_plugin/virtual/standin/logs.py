"""The event log and the frame log: a short history per device, its live readers, and a copy for Redis."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

HISTORY = 10


class LogEntry(NamedTuple):
    id: str
    #: The field name in the Redis stream, such as `up` or `join`.
    kind: str
    message: Any


class Log:
    def __init__(self, key: str, as_item: Callable[[str, str, Any], Any]) -> None:
        #: The name of the Redis stream.
        self.key = key
        #: Entries not yet copied to Redis, or None when there is no Redis.
        self.unsaved: list[LogEntry] | None = None
        self._as_item = as_item
        self._history: dict[str, deque[LogEntry]] = defaultdict(lambda: deque(maxlen=HISTORY))
        self._readers: dict[str, set[asyncio.Queue[LogEntry]]] = defaultdict(set)
        self._last_ids: dict[str, tuple[int, int]] = defaultdict(lambda: (0, 0))

    def followed(self, dev_eui: str) -> bool:
        return bool(self._readers[dev_eui])

    def open_streams(self) -> int:
        return sum(map(len, self._readers.values()))

    def add(self, now: float, dev_eui: str, kind: str, message: Any) -> None:
        """Ids are made as Redis makes them: milliseconds, then a sequence number that keeps them rising."""
        stream = dev_eui if self.unsaved is None else self.key
        milliseconds, sequence = self._last_ids[stream]
        self._last_ids[stream] = max((int(now * 1000), 0), (milliseconds, sequence + 1))
        entry = LogEntry("{}-{}".format(*self._last_ids[stream]), kind, message)
        self._history[dev_eui].append(entry)
        for reader in self._readers[dev_eui]:
            reader.put_nowait(entry)
        if self.unsaved is not None:
            self.unsaved.append(entry)

    async def follow(self, dev_eui: str) -> AsyncIterator[Any]:
        """The device's history, then each new entry, as `api.LogItem`."""
        reader: asyncio.Queue[LogEntry] = asyncio.Queue()
        for entry in self._history[dev_eui]:
            reader.put_nowait(entry)
        self._readers[dev_eui].add(reader)
        try:
            while True:
                yield self._as_item(*await reader.get())
        finally:
            self._readers[dev_eui].discard(reader)


#: The name in cdlora 0.1.
Entry = LogEntry
