"""The service's path from ChirpStack's streams to stored state, run until the streams are empty."""

import contextlib
from collections.abc import AsyncIterator, Mapping
from typing import Any

from ns_plugin.chirpstack.profiles import Profile
from ns_plugin.chirpstack.redis_source import RedisSource
from ns_plugin.core import Options
from ns_plugin.service.rules import Rules
from ns_plugin.service.worker import Worker
from ns_plugin.store.store import Store

HOLDER = "bench"
_LEASE_S = 86_400


async def open_worker(redis: Any) -> Worker:
    """A worker with the default settings, on whatever state is in `redis`."""
    (shard,) = (await Store.open(redis, "cdlora:")).shards
    await shard.hold(HOLDER, _LEASE_S, take=True)
    worker = Worker(shard, HOLDER, Rules(Options()), 1)
    await worker.load()
    return worker


async def drain(redis: Any, worker: Worker, profiles: Mapping[str, Profile]) -> AsyncIterator[None]:
    """Apply every entry that the streams hold now, with a pause after each batch."""
    source = RedisSource(redis, "", lambda _: True, poll_s=0)
    async with contextlib.aclosing(source.batches(worker.cursor)) as batches:
        async for batch in batches:
            await worker.apply(batch, profiles)
            yield
            if not batch.backlog:
                return
