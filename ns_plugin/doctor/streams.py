"""Whether ChirpStack keeps the events and frames that the service reads."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

import grpc
from chirpstack_api import api

from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.entries import stream_time
from ns_plugin.chirpstack.redis_source import EVENT_STREAM, FRAME_STREAM
from ns_plugin.chirpstack.stream_health import ADVICE
from ns_plugin.control.inventory import Member
from ns_plugin.doctor.finding import Finding, from_line
from ns_plugin.doctor.trimming import is_kept_short
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from ns_plugin.store.connect import REDIS_ERRORS, connect

#: A stream replays its history at once, so one that is quiet for this long has none.
REPLAY_S = 4.0
#: How long ChirpStack keeps a device's log, unless told otherwise.
LOG_TTL_S = 31 * 86_400
#: Each device's two streams poll ChirpStack's Redis once a second.
GRPC_DEVICES = 500
#: A shared stream should outlast a restart of the service.
MIN_ENTRIES, MIN_SPAN_S = 1000, 120.0


def _set(names: Sequence[str], value: int) -> str:
    settings = " and ".join(f"{name}_log_max_history = {value}" for name in names)
    return f"set {settings} under [monitoring] in chirpstack.toml, and restart ChirpStack"


async def check_streams(client: Client, settings: Settings, members: Sequence[Member]) -> Finding:
    latest = max(members, key=lambda member: member.last_seen, default=None)
    if latest is None or latest.last_seen < time.time() - LOG_TTL_S:
        return Finding("streams", "unknown", "no device has sent lately", "run this again after an uplink")
    if settings.source == "redis" and settings.chirpstack_redis_url is not None:
        try:
            async with connect(
                settings.chirpstack_redis_url.get_secret_value(), "--chirpstack-redis-url"
            ) as redis:
                return await _check_redis(redis, settings.chirpstack_key_prefix)
        except InputError as error:
            return from_line("streams", str(error))
        except REDIS_ERRORS as error:
            fix = "let the user in --chirpstack-redis-url read the streams"
            return Finding("streams", "fail", f"ChirpStack's Redis failed ({error})", fix)
    try:
        empty = await _empty_logs(client, latest.dev_eui)
    except grpc.aio.AioRpcError as error:
        return Finding(
            "streams", "fail", f"the log streams of {latest.dev_eui} fail ({error.code().name})", ADVICE
        )
    if empty:
        detail = f"ChirpStack has no {' or '.join(empty)} log for {latest.dev_eui}, which has sent"
        return Finding("streams", "fail", detail, _set([f"per_device_{kind}" for kind in empty], 10))
    if len(members) > GRPC_DEVICES:
        detail = f"following {len(members)} devices over the API puts a load on ChirpStack"
        fix = "use --source redis --chirpstack-redis-url URL, and " + _set(
            ["device_event", "device_frame"], 100_000
        )
        return Finding("streams", "warn", detail, fix)
    return Finding("streams", "ok", f"events and frames of {latest.dev_eui} arrive over the API")


async def _empty_logs(client: Client, dev_eui: str) -> list[str]:
    async def is_empty(method: Any, request: Any) -> bool:
        call = method(request(dev_eui=dev_eui), metadata=client.metadata)
        try:
            return not await asyncio.wait_for(call.read(), REPLAY_S)
        except TimeoutError:
            return True
        finally:
            call.cancel()

    async with client.open_channel() as channel:
        stub = api.InternalServiceStub(channel)
        verdicts = await asyncio.gather(
            is_empty(stub.StreamDeviceEvents, api.StreamDeviceEventsRequest),
            is_empty(stub.StreamDeviceFrames, api.StreamDeviceFramesRequest),
        )
    return [kind for kind, empty in zip(("event", "frame"), verdicts, strict=True) if empty]


async def _check_redis(redis: Any, prefix: str) -> Finding:
    lengthen = _set(["device_event", "device_frame"], 100_000)
    findings = []
    for key in (prefix + EVENT_STREAM, prefix + FRAME_STREAM):
        if not await redis.exists(key) or not (info := await redis.xinfo_stream(key))["length"]:
            fix = f"match --chirpstack-redis-url and --chirpstack-key-prefix to its [redis], or {lengthen}"
            return Finding("streams", "fail", f"devices have sent, but this Redis has no stream {key}", fix)
        length = info["length"]
        span_s = stream_time(info["last-entry"][0]) - stream_time(info["first-entry"][0])
        # Redis 6 does not say how many entries were ever added.
        trimmed = info.get("entries-added", length) > length
        holds = f"{key} holds {length} entries, of {span_s:.0f} s"
        if trimmed and length < MIN_ENTRIES:
            if await is_kept_short(redis, key, info):
                detail = f"{holds}: older ones are dropped before we can read them"
                return Finding("streams", "fail", detail, lengthen)
            detail = f"{holds}, and was once trimmed: too few to show whether its limit has been raised"
            findings.append(
                Finding("streams", "unknown", detail, "run this again later, and see that it grows")
            )
        elif trimmed and span_s < MIN_SPAN_S:
            fix = _set(["device_event", "device_frame"], 10 * length)
            findings.append(
                Finding("streams", "warn", f"{holds}: a restart of cdlora would miss events", fix)
            )
        elif length < MIN_ENTRIES:
            findings.append(
                Finding(
                    "streams",
                    "unknown",
                    f"{holds}: too few to show its limit",
                    f"unless you have, {lengthen}",
                )
            )
        else:
            findings.append(Finding("streams", "ok", holds))
    return min(findings, key=lambda finding: ("warn", "unknown", "ok").index(finding.result))
