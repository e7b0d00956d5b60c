"""CPU per uplink of the service and of a real ChirpStack, on the same traffic. Linux only.

python -m benchmarks.beside_chirpstack [stock] [plugin] [redis] [grpc]
"""

import asyncio
import contextlib
import os
import sys
import tempfile
from pathlib import Path

from ns_plugin.virtual.console import Console
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.world.air import Physics
from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.servers import RedisServer
from tests.support.service import Process, caught_up, send

GROUND = Physics(gateways=2, radius_m=3000, shadowing_db=4, channel_spread_db=2, fading_db=3)
#: The measured rounds span one renewal of each device's lease.
DEVICES, SETTLE_ROUNDS, ROUNDS, IDLE_S = 200, 30, 100, 20
#: Name -> the profile's ADR algorithm, and the service's source.
SET_UPS = {
    "stock": ("default", None),
    "plugin": ("cdlora", None),
    "redis": ("cdlora", "redis"),
    "grpc": ("cdlora", "grpc"),
}


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def measure(folder: Path, algorithm: str, source: str | None) -> str:
    async with contextlib.AsyncExitStack() as stack:
        chirpstack = stack.enter_context(ChirpStack(folder, {"monitoring": LONG_STREAMS}))
        backhaul = await stack.enter_async_context(chirpstack.backhaul(EU868, window_s=0.6))
        console = await stack.enter_async_context(Console(chirpstack.server, chirpstack.api_key))
        network = Network(EU868, backhaul, DEVICES, GROUND, period_s=3600)
        await network.provision(console, algorithm)
        pids, service = {"ChirpStack": chirpstack.process.pid}, None
        if source:
            url = stack.enter_context(RedisServer()).url
            timers = {"poll_s": None, "discovery_s": None, "census_s": None, "takeover_s": None}
            service = stack.enter_context(Process(chirpstack, url, folder / "log", source=source, **timers))
            await service.ready()
            pids["service"] = service.process.pid
        await network.join()

        async def run(rounds: int) -> None:
            for _ in range(rounds):
                marks = await send(network)
                if service:
                    await caught_up(service, marks)

        def reading() -> tuple[int, float, dict[str, float]]:
            writes = service.total("api_writes_total") if service else 0
            return network.totals().delivered, writes, {name: cpu_s(pid) for name, pid in pids.items()}

        await run(SETTLE_ROUNDS)
        began, first = asyncio.get_running_loop().time(), reading()
        await run(ROUNDS)
        seconds, last = asyncio.get_running_loop().time() - began, reading()
        await asyncio.sleep(IDLE_S)
        uplinks, idle = last[0] - first[0], reading()[2]
    parts = [
        f"{name} {(last[2][name] - first[2][name]) / uplinks * 1e6:.0f} us an uplink, "
        f"{(idle[name] - last[2][name]) / IDLE_S:.1%} of a core when idle"
        for name in pids
    ]
    rates = f"{uplinks / seconds:.0f} uplinks/s, {100 * (last[1] - first[1]) / uplinks:.2f} writes per 100"
    return "; ".join([*parts, rates])


if __name__ == "__main__":
    for name in sys.argv[1:] or SET_UPS:
        with tempfile.TemporaryDirectory() as temporary:
            print(f"{name}: {asyncio.run(measure(Path(temporary), *SET_UPS[name]))}", flush=True)
