"""One small cell, steered in a closed loop and recorded, so that its devices follow our commands."""

from typing import Any, NamedTuple

from ns_plugin.bench.pipeline import drain, open_worker
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.profiles import Profile
from ns_plugin.chirpstack.redis_source import EVENT_STREAM, FRAME_STREAM
from ns_plugin.service import outbox
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from ns_plugin.world.air import Physics

DEVICES = 50
GROUND = Physics(gateways=2, radius_m=3000, shadowing_db=4, channel_spread_db=2, fading_db=3)
PAYLOAD = Message(bytes(20))
PERIOD_S = 600


class Logged(NamedTuple):
    """An entry of one of ChirpStack's streams."""

    millisecond: int
    stream: str
    kind: bytes
    body: bytes


class Cell(NamedTuple):
    """The stored state at some moment, and each round of traffic after it."""

    records: dict[str, bytes]
    gateways: dict[str, bytes]
    profiles: dict[str, Profile]
    rounds: list[list[Logged]]


async def record_cell(redis: Any, url: str, settle: int, rounds: int) -> Cell:
    """Run `settle` rounds of a frame a device, and record `rounds` more. This empties `redis`."""
    async with (
        StandIn(redis_url=url) as server,
        Console(server.server, server.api_key) as console,
        Client(server.server, server.api_key, use_proxy=False) as client,
    ):
        network = Network(
            EU868, server, DEVICES, GROUND, period_s=PERIOD_S, firmware=lambda _: Firmware(PAYLOAD)
        )
        profiles = {(await network.provision(console)).profile_id: Profile(EU868.region.name, True)}
        worker = await open_worker(redis)

        async def one_round(senders: int = DEVICES) -> list[Logged]:
            before = worker.cursor.copy()
            await network.round(network.devices[:senders])
            async for _ in drain(redis, worker, profiles):
                pass
            while await outbox.write_some(worker.shard, client):
                pass
            return sorted(
                [
                    Logged(int(entry_id.partition(b"-")[0]), stream, kind, body)
                    for name, stream in (("frame", FRAME_STREAM), ("event", EVENT_STREAM))
                    for entry_id, (kind, body) in await redis.xrange(stream, f"({before.get(name) or 0}")
                ],
                key=lambda entry: entry.millisecond,
            )

        await network.join()
        # Devices start one after another, or all their decisions and leases would fall in the same round.
        for done in range(settle):
            await one_round(1 + done * DEVICES * 4 // (3 * settle))
        records = {eui: raw async for page in worker.shard.scan() for eui, raw in page.items()}
        gateways = await worker.shard.read("gateways")
        cell = Cell(records, gateways, profiles, [await one_round() for _ in range(rounds)])
    await redis.flushall()
    return cell
