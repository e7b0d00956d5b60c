"""How long the console's pages take for a large fleet, and how long they hold up steering.

    python -m benchmarks.console [DEVICES]

The demo's devices are copied until there are enough: all in one trial, with a gateway for every 25.
"""

import asyncio
import gc
import statistics
import sys
import time
import urllib.request

from msgspec import structs

from ns_plugin.core.trial import Score
from ns_plugin.demo.stage import Layout, Stage, open_stage
from ns_plugin.service import runner
from ns_plugin.service.logs import configure_logs
from ns_plugin.service.tuning import calm_the_collector

PAGES = ("/", "/devices", "/devices?search=meter-9&sort=ee&page=3", "/devices/cd00000200000001", "/channels")
REPEATS, CHUNK, CELL = 9, 1000, 25


async def fill(stage: Stage, devices: int) -> None:
    worker = stage.service.replica.runners[0].worker
    samples = [record async for _, record in stage.service.replica.context.store.records()]
    for start in range(len(samples), devices, CHUNK):
        async with worker.transaction([]) as work:
            for number in range(start, min(start + CHUNK, devices)):
                record = samples[number % len(samples)]
                totals = record.device.totals
                counts = totals.received, totals.lost, totals.bits, totals.battery_mj
                record.origin = structs.replace(record.origin, name=f"meter-{number}")
                record.score = Score("centralized 50%", 1, counts, 2, False, *counts)
                record.device.link.paths[0].gateway = f"{number // CELL:016x}"
                work.put(f"{number:016x}", record)


def load(port: int, path: str) -> float | None:
    """Seconds for one page, or None while the fleet is being read."""
    began = time.perf_counter()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}") as reply:
        return None if b"Reading the fleet" in reply.read() else time.perf_counter() - began


async def watch_loop(delays: list[float]) -> None:
    """Steering runs on the event loop, so it waits as long as the loop does."""
    while True:
        began = time.perf_counter()
        await asyncio.sleep(0.005)
        delays.append(time.perf_counter() - began - 0.005)


async def measure(devices: int) -> None:
    async with open_stage(Layout(devices=5, seed=1)) as stage:
        for _ in range(40):
            await stage.round()
        await fill(stage, devices)
        gc.collect()
        port, delays = stage.service.port, []
        watch = asyncio.create_task(watch_loop(delays))
        began, cpu = time.perf_counter(), time.process_time()
        while await asyncio.to_thread(load, port, "/") is None:
            await asyncio.sleep(0.2)
        print(f"snapshot: {time.perf_counter() - began:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
        print(f"  longest wait of the event loop: {1000 * max(delays):.0f} ms")
        delays.clear()
        for path in PAGES:
            cpu = time.process_time()
            times = [await asyncio.to_thread(load, port, path) for _ in range(REPEATS)]
            print(
                f"{path}: median {statistics.median(times):.3f} s, longest {max(times):.3f} s, "
                f"{(time.process_time() - cpu) / REPEATS:.3f} s of CPU"
            )
        print(f"  longest wait of the event loop: {1000 * max(delays):.0f} ms")
        watch.cancel()


if __name__ == "__main__":
    runner.CENSUS_REST = 10**9  # The census for /metrics has a cost of its own, which is not the console's.
    calm_the_collector()
    configure_logs("error", "text")
    asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 100_000))
