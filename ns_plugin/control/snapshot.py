"""One pass over the stored fleet, kept so that a cached call need not read every device again.

The pass shares the event loop with steering, so it gives way every few milliseconds, rests between two
passes, and leaves its closing statistics to a thread.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from typing import Any, NamedTuple, cast

import structlog

from ns_plugin.control.cells import list_cells
from ns_plugin.control.channel_plans import PlanTally, mark_weak
from ns_plugin.control.devices import timestamp
from ns_plugin.control.index import DeviceIndex
from ns_plugin.control.overview import FleetTally
from ns_plugin.control.trials import list_trials
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import Record
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.store.store import Store

log = structlog.get_logger()

#: A fleet of up to this many devices is read again for each call.
SMALL_FLEET = 2000
#: Records between two turns of the event loop.
SLICE = 50
#: The rest after a pass, in multiples of its duration: while calls come, and while none do.
BUSY_REST, IDLE_REST = 10, 100
LEAST_IDLE_S = 60.0


class NoSnapshotYet(Exception):
    """The fleet is large, and its first pass is still under way."""


class Snapshot(NamedTuple):
    overview: pb.GetOverviewResponse
    devices: DeviceIndex
    cells: list[pb.Cell]
    channels: PlanTally


class _Feed:
    """Stands in for the store, so that one pass can serve several coroutines that each read all records.

    They must await nothing else. `push` and `finish` step them by hand, which works in any thread.
    """

    def __init__(self) -> None:
        self.readers: list[Coroutine[Any, Any, Any]] = []
        self._slice: Sequence[tuple[str, Record]] | None = ()

    async def records(self) -> AsyncIterator[tuple[str, Record]]:
        while self._slice is not None:
            for item in self._slice:
                yield item
            await asyncio.sleep(0)

    def push(self, records: Sequence[tuple[str, Record]]) -> None:
        self._slice = records
        for reader in self.readers:
            reader.send(None)

    def finish(self) -> Iterator[Any]:
        """What each reader returns."""
        self._slice = None
        for reader in self.readers:
            try:
                reader.send(None)
            except StopIteration as end:
                yield end.value


async def take_snapshot(store: Store, rules: Rules, on_large: Callable[[], None]) -> Snapshot:
    """`on_large` is called as soon as the fleet is seen to be over `SMALL_FLEET`."""
    now, feed, seen = time.time(), _Feed(), 0
    index, tally = DeviceIndex(rules, now), FleetTally(rules, now)
    channels = await PlanTally.begin(store, rules, now)
    feed.readers += list_trials(feed.records(), ""), list_cells(cast(Store, feed), ())
    feed.push(())
    waiting: list[tuple[str, Record]] = []
    async for dev_eui, record in store.records():
        waiting.append((dev_eui, record))
        if record.region:
            index.add(dev_eui, record)
            tally.add(dev_eui, record)
            channels.add(dev_eui, record)
        if (seen := seen + 1) == SMALL_FLEET + 1:
            on_large()
        if len(waiting) == SLICE:
            feed.push(waiting)
            waiting = []
            await asyncio.sleep(0)
    feed.push(waiting)
    counts = [await shard.read("counts") for shard in store.shards]

    def finish() -> Snapshot:
        trials, cells = feed.finish()
        index.finish()
        mark_weak(cells, channels.weak)
        if seen > SMALL_FLEET:
            channels.plans()  # now, so that no caller waits for it
        overview = tally.overview(counts, cells)
        overview.MergeFrom(pb.GetOverviewResponse(as_of=timestamp(now), trials=trials))
        return Snapshot(overview, index, cells, channels)

    return await asyncio.to_thread(finish)


class SnapshotCache:
    """The latest snapshot. No caller waits for a pass over a large fleet."""

    def __init__(self, store: Store, rules: Rules) -> None:
        self._store, self._rules = store, rules
        self._latest: Snapshot | None = None
        self._large = False
        self._task: asyncio.Task[None] | None = None
        #: Set when the latest pass has ended, or has found the fleet to be large.
        self._settled = asyncio.Event()
        self._error: Exception | None = None
        #: When, on the monotonic clock, a call starts the next pass, and when it starts without one.
        self._due = self._due_idle = 0.0
        self._expired = False

    async def get(self) -> Snapshot:
        if not self._large or self._error:
            if self._task is not None:  # A pass under way may have missed the caller's last write.
                await self._settled.wait()
            self._start()
            await self._settled.wait()
        elif self._expired or time.monotonic() >= self._due:
            self._start()
        if self._error is not None:
            raise self._error
        if self._latest is None:
            raise NoSnapshotYet("the service is reading the fleet: ask again in a few seconds")
        return self._latest

    def expire(self) -> None:
        """Let the next call start a pass, however recent the last one is."""
        self._expired = True

    @contextlib.contextmanager
    def kept_fresh(self) -> Iterator[None]:
        """Take a snapshot now and then, so that the first call after a quiet spell finds a recent one."""

        async def keep() -> None:
            while True:
                if time.monotonic() >= self._due_idle:
                    self._start()
                await asyncio.sleep(LEAST_IDLE_S / 4)

        keeper = asyncio.create_task(keep())
        try:
            yield
        finally:
            keeper.cancel()
            if self._task is not None:
                self._task.cancel()

    def _start(self) -> None:
        if self._task is None:
            self._settled, self._expired = asyncio.Event(), False
            self._task = asyncio.create_task(self._refresh())

    def _found_large(self) -> None:
        # A snapshot from before most of the fleet was stored, as by an import, would mislead.
        if self._latest is not None and 2 * self._latest.overview.devices < SMALL_FLEET:
            self._latest = None
        self._large, self._error = True, None
        self._settled.set()

    async def _refresh(self) -> None:
        began = time.monotonic()
        try:
            self._latest = await take_snapshot(self._store, self._rules, self._found_large)
            self._large, self._error = self._latest.overview.devices > SMALL_FLEET, None
        except Exception as error:
            self._error = error
            if not isinstance(error, REDIS_ERRORS):
                log.exception("internal error in the snapshot of the fleet")
        finally:
            ended, self._task = time.monotonic(), None
            self._due = ended + BUSY_REST * (ended - began)
            self._due_idle = ended + max(LEAST_IDLE_S, IDLE_REST * (ended - began))
            self._settled.set()
