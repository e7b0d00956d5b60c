"""CAASI for whole cells, on stored records."""

from collections import Counter

import msgspec

from ns_plugin.bench.pipeline import HOLDER, open_worker
from ns_plugin.core.network import Network
from ns_plugin.service import allocation
from ns_plugin.store.codec import RECORDS, Record
from ns_plugin.store.connect import connect
from ns_plugin.store.shard import Changes
from tests.core.rig import Rig
from tests.support.aio import in_loop


@in_loop
async def test_a_cell_larger_than_a_chunk_is_placed_whole_and_damaged_records_are_left(
    redis_server, monkeypatch
):
    monkeypatch.setattr(allocation, "CHUNK", 3)
    network, stored = Network(), {}
    for seed in range(8):
        rig = Rig(level=seed, network=network, seed=seed)
        rig.send(40)
        stored[f"{seed:016x}"] = RECORDS.encode(Record(rig.state, region="EU868"))
    odd = msgspec.structs.replace(rig.state, survey="text")
    damaged = {"a" * 16: b"\x01text", "b" * 16: RECORDS.encode(Record(odd, region="EU868"))}

    async with connect(redis_server.url, "url") as redis:
        worker = await open_worker(redis)
        worker.network = network
        await worker.shard.commit(HOLDER, Changes(stored | damaged))
        await allocation.reallocate(worker)
        placed = [RECORDS.decode(raw).device.assignment for raw in await worker.shard.records([*stored])]
        assert await worker.shard.records([*damaged]) == [*damaged.values()]

    assert all(assignment.with_cell for assignment in placed)
    load = Counter(hz for assignment in placed for hz in assignment.channels_hz)
    assert load == network.gateways["gw"].channels and max(load.values()) <= 4
