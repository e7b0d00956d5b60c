"""Our Redis is restarted, emptied or full; ChirpStack's streams are trimmed, repeated or out of time."""

import contextlib

import pytest

from ns_plugin.chirpstack.redis_source import EVENT_STREAM, FRAME_STREAM
from ns_plugin.core.state import Status
from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.servers import RedisServer
from tests.support.service import Process, caught_up, play, send

STREAMS = (FRAME_STREAM, EVENT_STREAM)


@contextlib.asynccontextmanager
async def steered(redis, tmp_path, source="redis"):
    """A fleet that has been steered for a while, and must be again at the end, none the worse."""
    async with open_fleet() as fleet:
        with Process(fleet.server, redis.url, tmp_path / "log", source=source) as service:
            await service.ready()
            await fleet.join()
            await play(fleet, service, 8)
            yield fleet, service
            await service.ready()
            await play(fleet, service, 8)
            assert {record.device.status for record in await service.records(fleet.euis)} == {Status.STEERING}
            assert service.total("frames_total", result="lost") == 0
            await fleet.assert_unharmed()


async def not_ready(service):
    await until(lambda: service.get("/readyz")[0] == 503)
    assert service.get("/healthz")[0] == 200
    return service.get("/readyz")[1]


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_redis_restarted(tmp_path, source):
    with RedisServer("--appendonly", "yes", "--appendfsync", "always") as redis:
        async with steered(redis, tmp_path, source) as (fleet, service):
            redis.stop()
            marks = await send(fleet, 3)
            assert "Redis failed" in await not_ready(service)
            redis.start()
            await service.ready()
            await caught_up(service, marks)
            await until(lambda: frames(service) == {"received": fleet.totals().frames})


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_redis_emptied(redis_server, tmp_path, source):
    async with steered(redis_server, tmp_path, source) as (fleet, service):
        redis_server.client().flushall()
        await play(fleet, service, 1)


@in_loop
async def test_redis_full(redis_server, tmp_path):
    async with steered(redis_server, tmp_path) as (fleet, service):
        before = await service.records(fleet.euis)
        redis_server.client().config_set("maxmemory", 1)
        marks = await send(fleet, 3)
        assert "maxmemory" in await not_ready(service)
        assert await service.records(fleet.euis) == before
        redis_server.client().config_set("maxmemory", 0)
        await caught_up(service, marks)
        await until(lambda: frames(service) == {"received": fleet.totals().frames})


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_events_trimmed_before_we_read_them_are_not_radio_loss(redis_server, tmp_path, source):
    async with steered(redis_server, tmp_path, source) as (fleet, service):
        await service.end()
        redis_server.client().delete("cdlora:{0}:lease")
        await send(fleet, 20)
        for key in STREAMS:
            await fleet.streams.xtrim(key, 10, approximate=False)
        await service.start().ready()
        await play(fleet, service, 1)
        await until(lambda: service.total("frames_total") == fleet.totals().frames)
        assert frames(service)["unobserved"] >= 10 * len(fleet.devices)
        assert service.total("stream_gaps_total") == (source == "redis")


@in_loop
async def test_repeated_and_reordered_events_count_once(redis_server, tmp_path):
    async with steered(redis_server, tmp_path) as (fleet, service):
        last = (await fleet.streams.xrevrange(EVENT_STREAM, count=1))[0][0].decode()
        again = [
            (key, fields) for key in STREAMS for _, fields in await fleet.streams.xrevrange(key, count=30)
        ]
        for number, (key, fields) in enumerate(again):
            await fleet.streams.xadd(key, fields, f"{int(last.partition('-')[0]) + 1 + number}-0")
        await play(fleet, service, 1)
        await until(lambda: frames(service) == {"received": fleet.totals().frames})
        assert service.total("events_skipped_total", reason="duplicate") > 0


@in_loop
async def test_malformed_events_are_counted_and_skipped(redis_server, tmp_path):
    async with steered(redis_server, tmp_path) as (fleet, service):
        last = (await fleet.streams.xrevrange(EVENT_STREAM, count=1))[0][0].decode()
        for number, body in enumerate([b"\xff\xff", b"", b"x" * 300_000]):
            for key in STREAMS:
                await fleet.streams.xadd(key, {"up": body}, f"{int(last.partition('-')[0]) + 1 + number}-0")
        await until(lambda: service.total("events_skipped_total", reason="malformed") == 6)


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_a_clock_that_steps_forward(redis_server, tmp_path, source):
    async with steered(redis_server, tmp_path, source) as (fleet, _):
        fleet.now += 45 * 86_400


@in_loop
async def test_a_clock_that_steps_back_under_a_new_redis(redis_server, tmp_path):
    """Redis keeps a stream's ids rising, so they fall only if the stream starts again."""
    async with open_fleet() as fleet:
        with Process(
            fleet.server, redis_server.url, tmp_path / "log", source="redis", chirpstack_key_prefix="copy:"
        ) as service:

            async def copy(shift_ms):
                async with fleet.streams.pipeline() as pipeline:
                    for key in STREAMS:
                        pipeline.delete(key, "copy:" + key)
                        for entry_id, fields in await fleet.streams.xrange(key):
                            milliseconds, sequence = map(int, entry_id.split(b"-"))
                            pipeline.xadd("copy:" + key, fields, f"{milliseconds + shift_ms}-{sequence}")
                    await pipeline.execute()

            await fleet.join()
            for shift_ms in (86_400_000, 0):
                marks = await send(fleet, 6)
                await copy(shift_ms)
                await caught_up(service, marks)
            await until(lambda: frames(service) == {"received": fleet.totals().frames})
            await fleet.assert_unharmed()
