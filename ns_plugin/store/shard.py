"""One shard's keys. They share a hash tag, so one script changes them together, even on a cluster.

PREFIX{N}:device:EUI   a record, which expires
PREFIX{N}:gateways     gateway id -> its state
PREFIX{N}:counts       metric and labels, as a JSON array -> total
PREFIX{N}:progress     the source's cursor
PREFIX{N}:outbox       KIND:EUI -> what is yet to be written to ChirpStack
PREFIX{N}:inbox        operators' requests
PREFIX{N}:lease        the replica that may change all of these
"""

from collections.abc import AsyncIterator, Mapping, Sequence
from itertools import chain
from typing import Any

import msgspec
from msgspec import Struct

#: The record of a device that has been silent for this long is dropped.
RECORD_TTL_S = 90 * 86_400
SCAN_COUNT = 1000
HASHES = ("gateways", "counts", "progress", "outbox")

# Each part comes as two arguments, its index and its values end to end: the client is slow over many.
_COMMIT = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
for part = 1, #KEYS - 1 do
  local index, values, at = cmsgpack.unpack(ARGV[2 * part + 2]), ARGV[2 * part + 3], 1
  for item, name in ipairs(index[1]) do
    local value = string.sub(values, at, at + index[2][item] - 1)
    at = at + #value
    if part == 1 and value == '' then
      redis.call('DEL', ARGV[2] .. name)
    elseif part == 1 then
      redis.call('SET', ARGV[2] .. name, value, 'EX', ARGV[3])
    else
      redis.call('HSET', KEYS[part], name, value)
    end
  end
end
if ARGV[#ARGV] == '1' then redis.call('LPOP', KEYS[#KEYS]) end
return 1
"""
_LEASE_LEFT = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('PTTL', KEYS[1]) end"
_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder == ARGV[1] then return redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
if holder or ARGV[3] == '0' then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
"""
_LET_GO = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"
_SENT = """
for at = 1, #ARGV, 2 do
  if redis.call('HGET', KEYS[1], ARGV[at]) == ARGV[at + 1] then redis.call('HDEL', KEYS[1], ARGV[at]) end
end
"""
_REQUEST = """
if redis.call('LLEN', KEYS[1]) >= 1000 then return 0 end
return redis.call('RPUSH', KEYS[1], ARGV[1])
"""


class LeaseLost(Exception):
    """The shard is no longer ours, so nothing was stored."""


class Changes(Struct):
    """What one transaction stores."""

    #: An empty value deletes the record.
    records: dict[str, bytes] = {}
    gateways: dict[str, bytes] = {}
    counts: dict[str, bytes] = {}
    progress: dict[str, bytes] = {}
    outbox: dict[str, bytes] = {}
    #: These changes finish the `next_request`, which leaves the inbox with them.
    answers_request: bool = False


class Reset(Struct, tag="reset"):
    """Forget what was learnt about these devices."""

    dev_euis: list[str]


class Reallocate(Struct, tag="reallocate"):
    """Run CAASI again for these cells, or for all."""

    gateways: list[str] = []
    #: Ask devices that run the SDK for the active survey.
    survey: bool = False


Request = Reset | Reallocate


class Shard:
    def __init__(self, redis: Any, prefix: str, number: int) -> None:
        self.number = number
        self._redis = redis
        self._prefix = f"{prefix}{{{number}}}:"
        self._device = self._prefix + "device:"

    def key(self, name: str) -> str:
        return self._prefix + name

    async def hold(self, holder: str, seconds: float, *, take: bool) -> bool:
        """Renew our lease, or if allowed to, `take` a free one."""
        return bool(
            await self._redis.eval(_HOLD, 1, self.key("lease"), holder, int(seconds * 1000), int(take))
        )

    async def lease_left_s(self, holder: str) -> float:
        """For how long no other replica can take the shard. Raises `LeaseLost` if it is not `holder`'s."""
        milliseconds = await self._redis.eval(_LEASE_LEFT, 1, self.key("lease"), holder)
        if milliseconds is None:
            raise LeaseLost
        return int(milliseconds) / 1000

    async def let_go(self, holder: str) -> None:
        await self._redis.eval(_LET_GO, 1, self.key("lease"), holder)

    async def commit(self, holder: str, changes: Changes) -> None:
        """Store all of `changes` if `holder` still has the lease, or else none."""
        arguments: list[Any] = [holder, self._device, RECORD_TTL_S]
        for part in (changes.records, *(getattr(changes, name) for name in HASHES)):
            values = part.values()
            arguments += msgspec.msgpack.encode([[*part], [*map(len, values)]]), b"".join(values)
        keys = [self.key(name) for name in ("lease", *HASHES, "inbox")]
        if not await self._redis.eval(_COMMIT, len(keys), *keys, *arguments, int(changes.answers_request)):
            raise LeaseLost

    async def records(self, dev_euis: Sequence[str]) -> list[bytes | None]:
        return list(await self._redis.mget([self._device + eui for eui in dev_euis])) if dev_euis else []

    async def scan(self) -> AsyncIterator[dict[str, bytes]]:
        """Every record once, a page at a time."""
        seen: set[str] = set()
        page: list[str] = []
        pattern = "".join(f"\\{c}" if c in "*?[]\\" else c for c in self._device) + "*"
        async for key in self._redis.scan_iter(match=pattern, count=SCAN_COUNT):
            if (dev_eui := key[-16:].decode()) not in seen:
                seen.add(dev_eui)
                page.append(dev_eui)
            if len(page) == SCAN_COUNT:
                yield await self._page(page)
                page = []
        yield await self._page(page)

    async def _page(self, dev_euis: list[str]) -> dict[str, bytes]:
        return {eui: raw for eui, raw in zip(dev_euis, await self.records(dev_euis), strict=True) if raw}

    async def read(self, name: str) -> dict[str, bytes]:
        """All of one of the `HASHES`."""
        return {field.decode(): value for field, value in (await self._redis.hgetall(self.key(name))).items()}

    async def forget(self, name: str, fields: Sequence[str]) -> None:
        if fields:
            await self._redis.hdel(self.key(name), *fields)

    async def unsent(self, count: int) -> dict[str, bytes]:
        """Some of the outbox."""
        flat = await self._redis.execute_command("HRANDFIELD", self.key("outbox"), count, "WITHVALUES")
        return {field.decode(): value for field, value in zip(flat[::2], flat[1::2], strict=True)}

    async def unsent_count(self) -> int:
        return int(await self._redis.hlen(self.key("outbox")))

    async def mark_sent(self, items: Mapping[str, bytes]) -> None:
        """Drop these from the outbox, unless a newer value has taken their place."""
        if items:
            await self._redis.eval(_SENT, 1, self.key("outbox"), *chain.from_iterable(items.items()))

    async def request(self, request: Request) -> bool:
        """Leave a request for whichever replica has the shard. False if too many are waiting."""
        return bool(await self._redis.eval(_REQUEST, 1, self.key("inbox"), msgspec.json.encode(request)))

    async def next_request(self) -> Request | None:
        """The oldest request. It stays until a commit `answers_request`, so that no fault can lose it."""
        raw = await self._redis.lindex(self.key("inbox"), 0)
        request: Request | None = msgspec.json.decode(raw, type=Request) if raw else None
        return request
