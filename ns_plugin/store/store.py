"""The whole of our state: its format, its shards, and the few keys that replicas share."""

import contextlib
import zlib
from collections.abc import AsyncIterator
from typing import Any, Self, TypeVar

from ns_plugin.errors import InputError
from ns_plugin.store.codec import FORMAT, RECORDS, Codec, CorruptRecord, NewerFormat, Record
from ns_plugin.store.shard import Shard

_T = TypeVar("_T")
_HEARTBEAT = """
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], now + ARGV[2], '+inf')
redis.call('ZADD', KEYS[1], now, ARGV[1])
return redis.call('ZCARD', KEYS[1])
"""


class Store:
    def __init__(self, redis: Any, prefix: str, shards: int) -> None:
        self.redis, self._prefix = redis, prefix
        self.shards = [Shard(redis, prefix, number) for number in range(shards)]
        #: Set, from any thread, when the Redis is gone for good. The replica then ends with it.
        self.failure: InputError | None = None

    @classmethod
    async def open(cls, redis: Any, prefix: str, shards: int | None = None, *, label: bool = True) -> Self:
        """With no number of `shards`, take it from the stored state. `label` is as for `check`."""
        stored = await redis.hget(prefix + "meta", "shards")
        store = cls(redis, prefix, shards or int(stored or 1))
        await store.check(label=label)
        return store

    async def is_labelled(self) -> bool:
        """Whether a service, or an import, has ever used this store."""
        return bool(await self.redis.exists(self._prefix + "meta"))

    async def check(self, *, label: bool = True) -> None:
        """Refuse state that we would misread. With `label`, write format and shards to an empty store."""
        key, ours = self._prefix + "meta", {"format": FORMAT, "shards": len(self.shards)}
        found = await self.redis.hmget(key, list(ours))
        if found[0] is not None and int(found[0]) > FORMAT:
            raise NewerFormat(int(found[0]))
        if None in found:
            if not label:
                return
            for name, value in ours.items():
                await self.redis.hsetnx(key, name, value)
            found = await self.redis.hmget(key, list(ours))
        if int(found[1]) != len(self.shards):
            raise InputError(
                f"the stored state has {int(found[1])} shards, not {len(self.shards)}: set shards to match, "
                "or `cdlora export` it and `cdlora import` it under another key_prefix"
            )

    def shard_of(self, dev_eui: str) -> Shard:
        return self.shards[zlib.crc32(dev_eui.encode()) % len(self.shards)]

    async def record(self, dev_eui: str) -> Record | None:
        (raw,) = await self.shard_of(dev_eui).records([dev_eui])
        with contextlib.suppress(CorruptRecord):
            return RECORDS.decode(raw or b"")
        return None

    async def records(self) -> AsyncIterator[tuple[str, Record]]:
        for shard in self.shards:
            async for item in readable_records(shard, RECORDS):
                yield item

    async def paused(self) -> bool:
        return bool(await self.redis.exists(self._prefix + "paused"))

    async def set_paused(self, paused: bool) -> None:
        key = self._prefix + "paused"
        await (self.redis.set(key, 1) if paused else self.redis.delete(key))

    async def channel_plans(self) -> list[bytes]:
        return list(await self.redis.hvals(self._prefix + "channel_plans"))

    async def set_channel_plan(self, config_id: str, plan: bytes) -> None:
        await self.redis.hset(self._prefix + "channel_plans", config_id, plan)

    async def heartbeat(self, replica: str, lifetime_s: float) -> int:
        """Say that `replica` is alive, and learn how many are."""
        return int(await self.redis.eval(_HEARTBEAT, 1, self._prefix + "replicas", replica, lifetime_s))

    async def leave(self, replica: str) -> None:
        await self.redis.zrem(self._prefix + "replicas", replica)


async def readable_records(shard: Shard, codec: Codec[_T]) -> AsyncIterator[tuple[str, _T]]:
    """A corrupt record is left for the device's next event, which reports and replaces it."""
    async for page in shard.scan():
        for dev_eui, raw in page.items():
            try:
                record = codec.decode(raw)
            except CorruptRecord:
                continue
            yield dev_eui, record
