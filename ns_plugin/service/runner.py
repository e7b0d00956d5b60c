"""Everything that runs for a shard while this replica holds it."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

import grpc
import msgspec
import structlog

from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.entries import Batch, Source
from ns_plugin.chirpstack.profiles import Profiles
from ns_plugin.service import outbox
from ns_plugin.service.allocation import reallocate
from ns_plugin.service.census import Census, take_census
from ns_plugin.service.rules import Rules
from ns_plugin.service.settings import Settings
from ns_plugin.service.worker import Worker
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.store.shard import LeaseLost, Reset, Shard
from ns_plugin.store.store import Store

log = structlog.get_logger()

RETRY_S = 1.0
REQUEST_POLL_S = 1.0
DRAIN_S, CANCEL_S = 5.0, 0.5
#: After a census, rest for at least this many times as long as it took.
CENSUS_REST = 20


@dataclass
class Context:
    """What the shards of one replica share."""

    settings: Settings
    store: Store
    client: Client
    profiles: Profiles
    rules: Rules
    #: Makes a source for the devices that its argument accepts.
    open_source: Callable[[Callable[[str], bool]], Source]
    writes: Counter[str] = field(default_factory=Counter)


async def _until_one_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run the jobs until one ends, then cancel the rest.

    A TaskGroup cancels only once, and under Python 3.11 a call to Redis can swallow that.
    """
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        ended.pop().result()
    finally:
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=CANCEL_S)
        await asyncio.gather(*tasks, return_exceptions=True)


class Runner:
    """Serves one shard until stopped or its lease is lost. After a fault it reloads from the store."""

    def __init__(self, context: Context, shard: Shard, holder: str) -> None:
        self.shard, self.holder, self._context = shard, holder, context
        #: The latest worker to have loaded, for its counts.
        self.worker: Worker | None = None
        self.census = Census()
        #: Writes that wait in the outbox, and devices whose logs the source cannot read.
        self.unsent = self.unread = 0
        #: Why events are not flowing, or empty.
        self.fault = "starting"
        self._stopping = False
        self.task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        """Finish the batch in hand and the writes that it led to, if that is quick."""
        self._stopping = True
        await asyncio.wait([self.task], timeout=DRAIN_S)
        self.task.cancel()
        await asyncio.wait([self.task])

    async def _run(self) -> None:
        while not self._stopping:
            try:
                await self._serve()
            except LeaseLost:
                log.warning("lost the lease", shard=self.shard.number)
                self._stopping = True
            except grpc.aio.AioRpcError as error:
                await self._rest(self._context.client.explain(error))
            except REDIS_ERRORS as error:
                await self._rest(f"Redis failed: {error}")

    async def _rest(self, fault: str) -> None:
        if fault != self.fault and not self._stopping:
            log.error("waiting to resume", shard=self.shard.number, cause=fault)
        self.fault = fault
        await asyncio.sleep(RETRY_S)

    async def _serve(self) -> None:
        context = self._context
        worker = Worker(
            self.shard, self.holder, context.rules, len(context.store.shards), context.client.tenant_id
        )
        await worker.load()
        self.worker = worker
        await _until_one_ends(
            self._follow(worker),
            outbox.deliver(self.shard, context.client, worker.posted, context.writes, worker),
            self._answer_requests(worker),
            self._keep_census(worker),
        )

    async def _follow(self, worker: Worker) -> None:
        store, profiles = self._context.store, self._context.profiles
        alone = len(store.shards) == 1
        source = self._context.open_source(lambda dev_eui: alone or store.shard_of(dev_eui) is self.shard)
        async with contextlib.aclosing(source.batches(worker.cursor)) as batches:
            async for batch in batches:
                await self._look_up(batch, worker)
                await worker.apply(batch, profiles.known)
                if batch.fault and not self.fault.startswith(batch.fault.partition("(")[0]):
                    log.error("not ready", shard=self.shard.number, cause=batch.fault)
                self.fault, self.unread = batch.fault, batch.failing_devices
                if self._stopping:
                    break
        while await self.shard.unsent_count():
            await asyncio.sleep(0.05)

    async def _look_up(self, batch: Batch, worker: Worker) -> None:
        """Fetch from ChirpStack what the batch's events leave out."""
        profiles, profile_ids = self._context.profiles, set()
        for place, entry in enumerate(batch.entries):
            if entry.origin is not None and not worker.is_foreign(entry):
                profile_ids.add(entry.origin.profile_id)
                if entry.rival_tags:
                    batch.entries[place] = await profiles.rank_tags(entry)
        await profiles.load(profile_ids)

    async def _answer_requests(self, worker: Worker) -> None:
        """A request leaves the inbox with its last change, so after a fault it is begun again."""
        while True:
            self.unsent = await self.shard.unsent_count()
            try:
                request = await self.shard.next_request()
            except msgspec.DecodeError as error:
                log.error("dropped a request that cannot be read", cause=str(error))
                request = Reset([])
            if request is None:
                await asyncio.sleep(REQUEST_POLL_S)
                continue
            if not isinstance(request, Reset):
                await reallocate(worker, request.gateways, survey=request.survey)
            async with worker.transaction(request.dev_euis if isinstance(request, Reset) else ()) as work:
                for _, record in work.each():
                    work.start_afresh(record, "operator")
                work.changes.answers_request = True

    async def _keep_census(self, worker: Worker) -> None:
        while True:
            began = time.monotonic()
            self.census = await take_census(worker, self.census, self._context.settings.device_metrics)
            rest_s = max(self._context.settings.census_s, CENSUS_REST * (time.monotonic() - began))
            # Placing devices one at a time is all that `delivery` needs; the paper ranks a cell as a whole.
            if worker.rules.defaults.channel_ranking == "paper" and self.census.unsettled_cells:
                await reallocate(worker, self.census.unsettled_cells)
            await worker.forget_old_gateways()
            await asyncio.sleep(rest_s)
