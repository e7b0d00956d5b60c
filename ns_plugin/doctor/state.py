"""Whether what the service learns will outlast a restart."""

import contextlib
import os
from pathlib import Path
from typing import Any

from ns_plugin.doctor.finding import Finding, from_line
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from ns_plugin.store.connect import REDIS_ERRORS, connect

_APPEND = "set `appendonly yes` in redis.conf, and restart Redis"


async def check_state(settings: Settings) -> Finding:
    try:
        if settings.redis_url is None:
            return _check_folder(settings.state_folder())
        async with connect(settings.redis_url.get_secret_value(), "--redis-url") as redis:
            return await _check_redis(redis)
    except InputError as error:
        return from_line("state", str(error))
    except REDIS_ERRORS:
        return Finding("state", "unknown", "Redis answers, but does not tell whether it saves", _APPEND)


def _check_folder(folder: Path) -> Finding:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        fix = "choose another --data-dir, or run this as the service's user"
        return Finding("state", "fail", f"this user cannot keep state in {folder}", fix)
    return Finding("state", "ok", f"the embedded Redis saves to {folder} every second")


async def _check_redis(redis: Any) -> Finding:
    info = await redis.info()
    if info.get("role") == "slave" and not info.get("cluster_enabled"):
        return Finding("state", "fail", "this Redis is a read-only replica", "give --redis-url its master")
    if "err" in (info.get("rdb_last_bgsave_status"), info.get("aof_last_write_status")):
        return Finding("state", "fail", "Redis failed to save", "see its log, and the free space on its disk")
    if info.get("maxmemory") and (policy := info.get("maxmemory_policy")) != "noeviction":
        fix = "set `maxmemory-policy noeviction` in redis.conf, and restart Redis"
        return Finding("state", "warn", f"a full Redis would drop what was learnt ({policy})", fix)
    if info.get("aof_enabled"):
        return Finding("state", "ok", "Redis saves every change")
    with contextlib.suppress(*REDIS_ERRORS):
        if (await redis.config_get("save")).get("save"):
            return Finding(
                "state", "ok", "Redis saves snapshots; a crash loses what was learnt since the last"
            )
        return Finding(
            "state", "warn", "Redis saves nothing, so a restart forgets all that was learnt", _APPEND
        )
    return Finding("state", "unknown", "Redis keeps no log, and does not tell of its snapshots", _APPEND)
