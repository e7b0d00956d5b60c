"""The measurements. CPU time is this process's: Redis's own is left out, as are writes to ChirpStack."""

import asyncio
import resource
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from chirpstack_api import integration
from msgspec import Struct

from ns_plugin.bench import fleet
from ns_plugin.bench.cell import DEVICES, record_cell
from ns_plugin.bench.pipeline import drain, open_worker
from ns_plugin.chirpstack.redis_source import EVENT_STREAM, READ_COUNT
from ns_plugin.service.allocation import reallocate
from ns_plugin.service.worker import Worker
from ns_plugin.store.connect import connect
from ns_plugin.store.embedded import embedded_server

#: Frames that the oldest device has sent before the measurement.
SETTLE_FRAMES = 140


class Figures(Struct):
    devices: int
    uplinks: int
    uplinks_per_cpu_s: float
    floor_uplinks_per_cpu_s: float
    redis_bytes_per_device: float
    peak_memory_mb: float
    caasi_s: float
    #: The longest that an uplink would have waited while CAASI ran.
    caasi_stall_s: float


async def measure(
    devices: int, uplinks: int, progress: Callable[[str], None], settle: int = SETTLE_FRAMES
) -> Figures:
    copies = fleet.copies_for(devices)
    devices = len(copies) * DEVICES
    with (
        tempfile.TemporaryDirectory(prefix="cdlora-bench-") as folder,
        embedded_server(Path(folder), exclusive=True, durable=False) as url,
    ):
        async with connect(url, "the embedded Redis") as redis:
            progress("Steering one cell")
            cell = await record_cell(redis, url, settle, max(1, round(uplinks / devices)))
            progress(f"Copying it to {devices:,} devices")
            await fleet.store_fleet((await open_worker(redis)).shard, cell, copies)
            await fleet.publish(redis, fleet.traffic(cell.rounds, copies))

            progress("Measuring the service and the reference")
            worker, blob = await open_worker(redis), next(iter(cell.records.values()))
            service_s, reference_s = await _in_turns(
                drain(redis, worker, cell.profiles), _reference(redis, blob)
            )
            uplinks = sum(total for key, total in worker.totals.items() if key[-1] == "received")

            progress("Measuring CAASI")
            caasi_s, stall_s = await _caasi(worker)
            stored = await _stored_bytes(redis)
    return Figures(
        devices,
        uplinks,
        uplinks / service_s,
        uplinks / reference_s,
        stored / devices,
        _peak_mb(),
        caasi_s,
        stall_s,
    )


async def _in_turns(*jobs: AsyncIterator[None]) -> list[float]:
    """The CPU seconds of each job. They take turns, so that a machine's slow spells hit them alike."""
    seconds, running = dict.fromkeys(jobs, 0.0), list(jobs)
    while running:
        for job in running[:]:
            began = time.process_time()
            try:
                await anext(job)
            except StopAsyncIteration:
                running.remove(job)
            seconds[job] += time.process_time() - began
    return list(seconds.values())


async def _reference(redis: Any, blob: bytes) -> AsyncIterator[None]:
    """Read the events, decode each, and load and store a blob for its device, a batch at a time."""
    place = "-"
    while entries := await redis.xrange(EVENT_STREAM, place, count=READ_COUNT):
        place = "(" + entries[-1][0].decode()
        events = (integration.UplinkEvent.FromString(body) for _, (kind, body) in entries if kind == b"up")
        if keys := ["reference:" + event.device_info.dev_eui for event in events]:
            blobs = await redis.mget(keys)
            await redis.mset({key: stored or blob for key, stored in zip(keys, blobs, strict=True)})
        yield


async def _caasi(worker: Worker) -> tuple[float, float]:
    """Seconds to allocate every cell, and the longest wait for a transaction in that time."""
    began, stall_s = time.monotonic(), 0.0
    task = asyncio.create_task(reallocate(worker))
    while not task.done():
        asked = time.monotonic()
        await asyncio.wait([task], timeout=0.02)
        async with worker.transaction(()):
            stall_s = max(stall_s, time.monotonic() - asked)
    await task
    return time.monotonic() - began, stall_s


async def _stored_bytes(redis: Any) -> int:
    """By how much the server's memory falls when our keys go."""
    keys = [key async for key in redis.scan_iter("cdlora:*", count=10_000)]
    await redis.config_set("lazyfree-lazy-user-del", "no")
    before = (await redis.info("memory"))["used_memory"]
    for start in range(0, len(keys), READ_COUNT):
        await redis.delete(*keys[start : start + READ_COUNT])
    return int(before - (await redis.info("memory"))["used_memory"])


def _peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
