"""Whether a stream that was once trimmed still is. ChirpStack shows its limit to no one."""

import asyncio
import contextlib
from typing import Any

from ns_plugin.chirpstack.entries import stream_time
from ns_plugin.store.connect import REDIS_ERRORS

#: ChirpStack's default limit. Redis drops entries a block at a time, so it keeps up to a block more.
STOCK_ENTRIES, BLOCK_BYTES, BLOCK_ENTRIES = 10, 4096, 100
WATCH_S = 2.0
#: ChirpStack's connections are known by their last command. The service's own end in none of these.
_CHIRPSTACK_COMMANDS = {"xadd", "exec", "xread", "get", "set", "psetex", "del", "getdel", "smembers"}


async def is_kept_short(redis: Any, key: str, info: dict[str, Any]) -> bool:
    """True if the stream looks as the default limit leaves it, or is seen to lose entries."""
    if info["length"] <= STOCK_ENTRIES + BLOCK_ENTRIES and (entries := await redis.xrange(key)):
        surplus = sum(len(body) for _, fields in entries[:-STOCK_ENTRIES] for body in fields.values())
        # At that limit, the last block went when the tenth of these entries came.
        trimmed_at = stream_time(entries[:STOCK_ENTRIES][-1][0])
        if surplus <= BLOCK_BYTES and not await _has_restarted(redis, since=trimmed_at):
            return True
    await asyncio.sleep(WATCH_S)
    return bool((await redis.xinfo_stream(key))["first-entry"] != info["first-entry"])


async def _has_restarted(redis: Any, since: float) -> bool:
    """Whether all of ChirpStack's connections are newer than that, so that its limit may be new too."""
    with contextlib.suppress(*REDIS_ERRORS, TypeError):  # A cluster, or a user who may not ask.
        seconds, _ = await redis.time()
        ages = [int(c["age"]) for c in await redis.client_list() if c["cmd"] in _CHIRPSTACK_COMMANDS]
        # Ages are differences of whole seconds, so a connection began no earlier than this.
        return bool(ages and seconds - max(ages) > since)
    return False
