"""The service is held up, or fails, half-way through a step; or comes back to logs that have moved on."""

import asyncio
from collections import Counter

import pytest
import redis
from structlog.testing import capture_logs

from ns_plugin.chirpstack import client as client_module
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.grpc_source import FIRST_REPLY_S
from ns_plugin.chirpstack.redis_source import EVENT_STREAM, FRAME_STREAM
from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.state import Status
from ns_plugin.store.shard import Reset, Shard
from ns_plugin.world.air import Physics
from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.service import caught_up, play, running, send


def stall_after_get(client, meanwhile):
    """Run `meanwhile` between the client's next read of a device and whatever follows."""
    get, done = client.get, asyncio.Event()

    async def stalling(kind, key):
        record = await get(kind, key)
        if kind == "device":
            client.get = get
            await meanwhile()
            done.set()
        return record

    client.get = stalling
    return done


@in_loop
async def test_a_replica_that_stalls_before_its_write_and_loses_the_shard_writes_nothing(redis_server):
    async with (
        open_fleet(devices=1) as fleet,
        running(fleet.server, redis_server.url, source="redis") as service,
    ):
        (dev_eui,) = fleet.euis

        async def takeover():
            await fleet.console.edit_device(dev_eui, tags={"floor": "2"}, variables={VARIABLE: "newer"})
            redis_server.client().set("cdlora:{0}:lease", "another replica", ex=600)

        done = stall_after_get(service.replica.context.client, takeover)
        await fleet.join()
        await send(fleet, 3)
        await until(lambda: done.is_set() and not service.replica.runners)
        device = await fleet.console.device(dev_eui)
        assert (dict(device.tags), dict(device.variables)) == ({"floor": "2"}, {VARIABLE: "newer"})


@in_loop
async def test_a_record_that_was_read_too_long_ago_is_read_again():
    async with open_fleet(devices=1) as fleet, Client(fleet.server.server, fleet.server.api_key) as client:
        (dev_eui,) = fleet.euis

        async def edited():
            await fleet.console.edit_device(dev_eui, tags={"floor": "2"})
            await asyncio.sleep(getattr(client_module, "MAX_READ_AGE_S", 2))

        stall_after_get(client, edited)
        await client.edit("device", dev_eui, lambda device: device.variables.update({VARIABLE: "ours"}))
        device = await fleet.console.device(dev_eui)
        assert (dict(device.tags), dict(device.variables)) == ({"floor": "2"}, {VARIABLE: "ours"})


@in_loop
async def test_a_reset_outlives_a_fault_and_gives_back_the_devices_channels(redis_server, monkeypatch):
    async with (
        open_fleet(devices=2) as fleet,
        running(fleet.server, redis_server.url, source="redis") as service,
    ):
        await fleet.join()
        while not all(record and record.device.assignment for record in await service.records(fleet.euis)):
            await caught_up(service, await send(fleet, 32))
        commit = Shard.commit

        async def fails_once(*_):
            monkeypatch.setattr(Shard, "commit", commit)
            raise redis.ConnectionError

        monkeypatch.setattr(Shard, "commit", fails_once)
        redis_server.client().rpush("cdlora:{0}:inbox", b"not a request")
        await service.store.shards[0].request(Reset(fleet.euis[:1]))
        await until(lambda: service.total("state_resets_total", reason="operator") == 1, 20)
        assert not redis_server.client().exists("cdlora:{0}:inbox")
        (gateway,) = service.replica.runners[0].worker.network.gateways.values()
        kept = (await service.store.record(fleet.euis[1])).device.assignment
        assert +Counter(gateway.channels) == Counter(kept.channels_hz)


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_our_own_downtime_is_no_outage_of_the_gateway(redis_server, source):
    async with open_fleet(devices=6, physics=Physics(radius_m=250, fading_db=1)) as fleet:
        async with running(fleet.server, redis_server.url, source=source) as service:
            await fleet.join()
            await play(fleet, service, 12)
        marks = await send(fleet, 30)
        for key in (EVENT_STREAM, FRAME_STREAM):
            await fleet.streams.xtrim(key, 12, approximate=False)
        with capture_logs():
            async with running(fleet.server, redis_server.url, source=source) as service:
                await caught_up(service, marks)
                await play(fleet, service, 2)
                (gateway,) = service.replica.runners[0].worker.network.gateways.values()
                assert not gateway.outages and frames(service).keys() == {"received", "unobserved"}


@in_loop
async def test_histories_replayed_at_the_first_start_do_not_make_ordinary_silences_outages(redis_server):
    async with open_fleet(devices=8) as fleet:
        await fleet.join()
        marks = await send(fleet, 10)
        async with running(fleet.server, redis_server.url) as service:
            await caught_up(service, marks)
            await asyncio.sleep(FIRST_REPLY_S)
            await play(fleet, service, 9)
            (gateway,) = service.replica.runners[0].worker.network.gateways.values()
            assert gateway.usual_silence_s > 0 and not gateway.outages


@pytest.mark.parametrize("skew_ms", [10, -10, 90_000, -90_000])
@in_loop
async def test_streams_on_two_clocks_are_paired(redis_server, skew_ms):
    """As when they lie on different nodes of a Redis Cluster."""
    async with open_fleet(devices=3) as fleet:
        own = {"source": "redis", "chirpstack_key_prefix": "copy:"}
        async with running(fleet.server, redis_server.url, **own) as service:
            await fleet.join()
            for _ in range(8):
                marks = await send(fleet)
                for key, shift_ms in ((FRAME_STREAM, skew_ms), (EVENT_STREAM, 0)):
                    for entry_id, fields in await fleet.streams.xrange(key):
                        milliseconds, sequence = map(int, entry_id.split(b"-"))
                        await fleet.streams.xadd(
                            "copy:" + key, fields, f"{milliseconds + shift_ms}-{sequence}"
                        )
                    await fleet.streams.delete(key)
                await caught_up(service, marks)
            for device, record in zip(fleet.devices, await service.records(fleet.euis), strict=True):
                assert (record.device.status, record.device.session.setting) == (
                    Status.STEERING,
                    device.mac.setting,
                )
            assert service.total("link_adr_ans_total") == fleet.totals().link_adr_ans > 0
            assert service.total("downlinks_total") == fleet.totals().downlinks


@in_loop
async def test_on_a_real_chirpstack_a_restart_past_its_histories_leaves_every_device_steered(
    chirpstack, redis_server
):
    """Its two logs of a device hold different stretches of the past."""
    chirpstack.needs(7)
    async with open_fleet(chirpstack, devices=4, window_s=0.15) as fleet:
        async with running(chirpstack, redis_server.url) as service:
            await fleet.join()
            await play(fleet, service, 4)
        marks = await send(fleet, 24)
        with chirpstack.redis() as logs:
            for number, dev_eui in enumerate(fleet.euis):
                logs.xtrim(
                    f"device:{{{dev_eui}}}:stream:{'frame' if number % 2 else 'event'}", 3, approximate=False
                )
        async with running(chirpstack, redis_server.url) as service:
            await caught_up(service, marks)
            await play(fleet, service, 6)
            assert {record.device.status for record in await service.records(fleet.euis)} == {Status.STEERING}
            assert frames(service).keys() <= {"received", "unobserved"}
