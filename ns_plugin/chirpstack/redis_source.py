"""Events and frames from ChirpStack's own Redis, for large fleets. We only ever read there.

Our place in both streams is stored in the same transaction as the state that it produced, so each
entry is applied exactly once.
"""

import asyncio
import bisect
import math
from collections.abc import AsyncGenerator, Callable, Mapping
from typing import Any

import structlog

from ns_plugin.chirpstack import event_log, frame_log
from ns_plugin.chirpstack.entries import LATE_S, Batch, stream_time
from ns_plugin.chirpstack.merge import order
from ns_plugin.errors import MalformedEvent

log = structlog.get_logger()

EVENT_STREAM, FRAME_STREAM = "device:stream:event", "device:stream:frame"
READ_COUNT = 2000

#: An entry's id, and its fields and values in turn.
_Raw = tuple[bytes, list[bytes]]


def _millisecond(entry: _Raw) -> int:
    return int(entry[0].partition(b"-")[0])


class _Stream:
    """One stream's entries that have been read and not yet handed on."""

    def __init__(self, redis: Any, key: str, taken: str) -> None:
        self._redis, self._key = redis, key
        self.taken = self._read = taken
        self.entries: list[_Raw] = []
        #: Entries of later milliseconds than this may still be unread.
        self.complete_to = math.inf

    async def fill(self) -> _Raw | None:
        """Read on. Returns the entry at which we resumed, if we had no place or it was gone."""
        if len(self.entries) >= READ_COUNT and _millisecond(self.entries[0]) <= self.complete_to:
            return None
        place = self._read
        fresh = await self._redis.xrange(self._key, place or "-", "+", count=READ_COUNT)
        if place and not fresh:  # emptied, and perhaps refilled by a clock that went back
            fresh = await self._redis.xrange(self._key, "-", "+", count=READ_COUNT)
        self.complete_to = _millisecond(fresh[-1]) - 1 if len(fresh) == READ_COUNT else math.inf
        if not fresh:
            return None
        unbroken = fresh[0][0].decode() == place
        self.entries += fresh[unbroken:]
        self._read = fresh[-1][0].decode()
        return None if unbroken else fresh[0]

    def take(self, up_to: float) -> list[_Raw]:
        count = bisect.bisect(self.entries, up_to, key=_millisecond)
        taken, self.entries = self.entries[:count], self.entries[count:]
        if taken:
            self.taken = taken[-1][0].decode()
        return taken


class RedisSource:
    def __init__(self, redis: Any, key_prefix: str, wanted: Callable[[str], bool], poll_s: float) -> None:
        """Afterwards `redis` gives stream entries as they come, as making a dict of each is slow."""
        self._redis, self._prefix, self._wanted, self._poll_s = redis, key_prefix, wanted, poll_s
        redis.set_response_callback("XRANGE", lambda reply, **_: reply)

    async def batches(self, cursor: Mapping[str, str]) -> AsyncGenerator[Batch, None]:
        events = _Stream(self._redis, self._prefix + EVENT_STREAM, cursor.get("event", ""))
        frames = _Stream(self._redis, self._prefix + FRAME_STREAM, cursor.get("frame", ""))
        # Added to the time in each id, to keep time rising when the ids have started again lower.
        offset = float(cursor.get("offset", 0))
        while True:
            batch = Batch()
            # Events first: then the frame of each event that we have is there to be read.
            resumed = await events.fill()
            await frames.fill()
            if resumed is not None:
                offset += max(0.0, stream_time(events.taken or resumed[0]) - stream_time(resumed[0]))
                batch.blind_until, batch.trimmed = stream_time(resumed[0]) + offset, bool(events.taken)
            seconds, microseconds = await self._redis.time()
            up_to = min(events.complete_to, frames.complete_to)
            self._decode(batch, frames.take(up_to), events.take(up_to), offset, seconds + microseconds / 1e6)
            batch.cursor = {"event": events.taken, "frame": frames.taken, "offset": repr(offset)}
            batch.backlog = up_to != math.inf
            yield batch
            if not batch.backlog:
                # Waiting makes batches, and a batch costs hardly more than one entry.
                await asyncio.sleep(self._poll_s)

    def _decode(
        self, batch: Batch, frames: list[_Raw], events: list[_Raw], offset: float, now: float
    ) -> None:
        entries, wanted = batch.entries, self._wanted
        # Every shard reads every entry, but only one is to count those that belong to no device.
        counts_malformed = wanted("")
        for raws in (events, frames):
            for entry_id, fields in raws:
                time, kind, raw = stream_time(entry_id), fields[0], fields[1]
                try:
                    if raws is events:
                        entry = event_log.from_protobuf(kind, raw, time + offset, now - time > LATE_S)
                    else:
                        entry = frame_log.from_protobuf(kind, raw, time + offset)
                except MalformedEvent as error:
                    if counts_malformed:
                        log.warning("skipped a malformed event", id=entry_id.decode(), cause=str(error)[:200])
                        batch.skip("malformed")
                else:
                    if entry is not None and wanted(entry.dev_eui):
                        entries.append(entry)
        entries.sort(key=order)
        if events:
            batch.lag_s = max(0.0, now - stream_time(events[-1][0]))
