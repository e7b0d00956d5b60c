"""The gauges: who gets series, who is silent, which channels are dead, and sums over replicas."""

import contextlib
import time

from ns_plugin.chirpstack.entries import Origin
from ns_plugin.core.options import Options
from ns_plugin.core.state import Status
from ns_plugin.service.census import take_census
from ns_plugin.service.rules import Rules
from ns_plugin.service.worker import Worker
from ns_plugin.store.codec import Record
from ns_plugin.store.connect import connect
from ns_plugin.store.store import Store
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from tests.support.aio import in_loop, until
from tests.support.bench import NEARBY
from tests.support.service import play, running

HOUR_S, DAY_S = 3600, 86_400


def record(pdr=1.0, *, ago_s=0, interval_s=600, status=Status.STEERING, **tags):
    origin = Origin(application="meters", tags=tuple((f"cdlora.{k}", v) for k, v in tags.items()))
    made = Record(origin=origin, region="EU868", uses_plugin=True)
    device = made.device
    device.time, device.interval_s, device.status = time.time() - ago_s, interval_s, status
    device.totals.received, device.totals.recent_pdr = 100, pdr
    return made


@contextlib.asynccontextmanager
async def open_worker(url):
    async with connect(url, "url") as redis:
        (shard,) = (await Store.open(redis, "test:")).shards
        await shard.hold("us", 3600, take=True)
        yield Worker(shard, "us", Rules(Options()), 1)


async def put(worker, records):
    async with worker.transaction([]) as work:
        for number, each in records.items():
            work.put(f"{number:016x}", each)


def with_series(census):
    return {int(dev_eui, 16) for dev_eui in census.series}


@in_loop
async def test_series_go_to_the_watched_then_the_worst_and_do_not_flap(redis_server):
    async with open_worker(redis_server.url) as worker:
        await put(worker, {number: record(0.95) for number in range(10, 1200)})
        troubled = {2: record(ago_s=DAY_S), 3: record(status=Status.LOCKED_OUT), 4: record(0.6)}
        await put(worker, {1: record(watch="true"), **troubled, 5: record(0.62), 6: record(ago_s=30 * DAY_S)})
        assert with_series(await take_census(worker, None, 0)) == set()
        assert with_series(await take_census(worker, None, 1)) == {1}
        census = await take_census(worker, None, 4)
        assert with_series(census) == {1, 2, 3, 4}
        await put(worker, {5: record(0.58)})
        assert with_series(await take_census(worker, census, 4)) == {1, 2, 3, 4}
        await put(worker, {5: record(0.4)})
        assert with_series(await take_census(worker, census, 4)) == {1, 2, 3, 5}
        assert census.devices.total() == 1196


@in_loop
async def test_silence_is_judged_by_each_devices_own_habit(redis_server):
    async with open_worker(redis_server.url) as worker:
        for each, silent, status in [
            (record(ago_s=2 * HOUR_S), 1, "steering"),
            (record(ago_s=HOUR_S / 2), 0, "steering"),
            (record(ago_s=3 * DAY_S, interval_s=DAY_S), 0, "steering"),
            (record(ago_s=300, interval_s=10), 0, "steering"),
            (record(ago_s=DAY_S, interval_s=0), 0, "steering"),
            (record(ago_s=8 * DAY_S), 0, "retired"),
        ]:
            await put(worker, {1: each})
            census = await take_census(worker)
            assert (census.silent.total(), [key[-1] for key in census.devices]) == (silent, [status])


@in_loop
async def test_a_channel_is_dead_from_enough_evidence_until_it_recovers_or_is_masked(redis_server):
    async with open_worker(redis_server.url) as worker:
        arrivals, census = worker.network.gateway("g").arrivals, None
        worker.totals["channel_uplinks", "EU868", "g", 0] = 1
        for rounds, heard, hopped, dead in [
            (600, 8, 8, []),
            (5, 7, 8, []),
            (30, 7, 8, [7]),
            (5, 8, 8, [7]),
            (60, 8, 8, []),
            (30, 7, 8, [7]),
            (20, 7, 7, []),
        ]:
            for hz in [*range(heard)] * rounds:
                arrivals.record(0.0, hz, 0.0, range(hopped))
            census = await take_census(worker, census)
            assert census.dead_channels == {("EU868", "g"): dead}


@in_loop
async def test_sums_and_the_cap_hold_over_replicas_and_shards(redis_server):
    settings = {"shards": 4, "device_metrics": 6, "takeover_s": 600}
    async with StandIn() as server, Console(server.server, server.api_key) as console:
        network = Network(EU868, server, 16, NEARBY)
        await network.provision(console)
        async with (
            running(server, redis_server.url, **settings) as one,
            running(server, redis_server.url, **settings) as other,
        ):
            replicas = one, other

            def total(name, **labels):
                return sum(replica.total(name, **labels) for replica in replicas)

            await until(lambda: [replica.total("shard_ready") for replica in replicas] == [2, 2])
            await network.join()
            await play(network, one, 3)
            delivered = network.totals().delivered
            await until(lambda: total("frames_total", result="received") == delivered)
            await until(lambda: total("devices") == total("gateway_devices") == total("devices_by_pdr") == 16)
            shown = [sample.labels["dev_eui"] for r in replicas for sample in r.samples("device_info")]
            assert len(shown) == len(set(shown)) == 6
