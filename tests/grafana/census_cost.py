"""What a census and a scrape cost for a large fleet: python -m tests.grafana.census_cost [DEVICES]"""

import asyncio
import sys
import time

import msgspec
from prometheus_client import generate_latest

from ns_plugin.demo.stage import Layout, open_stage
from ns_plugin.service.census import take_census
from ns_plugin.service.logs import configure_logs


async def measure(devices):
    """The demo's devices are copied until there are enough."""
    async with open_stage(Layout(devices=5, seed=1)) as demo:
        for _ in range(70):
            await demo.round()
        runner = demo.service.replica.runners[0]
        samples = [record async for _, record in demo.service.replica.context.store.records()]
        # The service's own census would run beside the one that is timed.
        next(task for task in asyncio.all_tasks() if task.get_coro().__name__ == "_keep_census").cancel()
        for start in range(len(samples), devices, 1000):
            async with runner.worker.transaction([]) as work:
                for number in range(start, min(start + 1000, devices)):
                    work.put(f"{number:016x}", samples[number % len(samples)])
        began = time.process_time()
        runner.census = census = await take_census(runner.worker)
        counted = time.process_time()
        lines = generate_latest(demo.service.registry).splitlines()
        print(f"{census.devices.total():,} devices: census {counted - began:.2f} s of CPU")
        print(f"scrape {time.process_time() - counted:.3f} s of CPU")
        print(f"{sum(not line.startswith(b'#') for line in lines):,} series")
        print(f"{len(msgspec.msgpack.encode(census, enc_hook=dict)):,} bytes of census")


if __name__ == "__main__":
    configure_logs("error", "text")
    asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 100_000))
