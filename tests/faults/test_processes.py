"""Services that are killed, frozen, stopped, replicated or started twice."""

import asyncio
import random
import signal

from redis.asyncio import Redis

from ns_plugin.chirpstack.redis_source import EVENT_STREAM, FRAME_STREAM
from ns_plugin.core.directive import VARIABLE
from ns_plugin.store.codec import GATEWAYS
from ns_plugin.world.air import Physics
from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.servers import RedisServer
from tests.support.service import Process, caught_up, play, send

KILLS = 100
ROUGH = Physics(gateways=2, radius_m=3000, shadowing_db=4, fading_db=4)


async def stored(redis):
    records = await redis.keys("cdlora:*:device:*")
    hashes = {name: await redis.hgetall("cdlora:{0}:" + name) for name in ("counts", "gateways")}
    # Equal sets may be written in different orders.
    hashes["gateways"] = {name: GATEWAYS.decode(blob) for name, blob in hashes["gateways"].items()}
    return hashes, sorted(records)


async def take_variables(fleet):
    """Each device's variable, which is then blanked."""
    values = [(await fleet.console.device(dev_eui)).variables.get(VARIABLE) for dev_eui in fleet.euis]
    for dev_eui in fleet.euis:
        await fleet.console.edit_device(dev_eui, variables={VARIABLE: ""})
    return values


@in_loop
async def test_after_100_kills_counts_and_state_equal_an_undisturbed_run(redis_server, tmp_path):
    """One service steers the fleet. A second is fed the same streams piece by piece, and killed at each."""
    async with open_fleet(devices=40, physics=ROUGH) as fleet, Redis.from_url(redis_server.url) as redis:
        with Process(fleet.server, redis_server.url, tmp_path / "calm.log", source="redis") as calm:
            await fleet.join()
            await play(fleet, calm, 40)
            await until(lambda: calm.total("frames_total", result="received") == fleet.totals().delivered)
            assert await calm.end(signal.SIGTERM) == 0
        expected = await stored(redis), await calm.records(fleet.euis), await take_variables(fleet)
        await redis.flushall()

        entries = [
            (key, *entry) for key in (FRAME_STREAM, EVENT_STREAM) for entry in await fleet.streams.xrange(key)
        ]
        entries.sort(key=lambda entry: int(entry[1].partition(b"-")[0]))
        rough = Process(
            fleet.server, redis_server.url, tmp_path / "log", source="redis", chirpstack_key_prefix="again:"
        )
        chance, span_s, progressed = random.Random(1), 0.02, 0
        for kill in range(KILLS):
            async with fleet.streams.pipeline() as pipeline:
                for key, entry_id, fields in entries[
                    len(entries) * kill // KILLS : len(entries) * (kill + 1) // KILLS
                ]:
                    pipeline.xadd("again:" + key, fields, entry_id)
                await pipeline.execute()
            before = await redis.hgetall("cdlora:{0}:progress")
            with rough:
                await until(lambda: redis.exists("cdlora:{0}:lease"), every=0.002)
                await asyncio.sleep(chance.uniform(0, span_s))
                await rough.end()
            await redis.delete("cdlora:{0}:lease")  # rather than wait for it to run out
            # On any machine, aim half of the kills before the first commit and half after it.
            moved = before != await redis.hgetall("cdlora:{0}:progress")
            progressed, span_s = progressed + moved, span_s * (0.8 if moved else 1.25)
        assert KILLS / 5 < progressed < KILLS * 4 / 5

        async def at_the_end():
            place = await redis.hmget("cdlora:{0}:progress", "frame", "event")
            return entries[-1][1] in place

        with rough:
            await until(lambda: redis.exists("cdlora:{0}:lease"))  # The last run may have reached the end.
            await until(at_the_end)
            assert await rough.end(signal.SIGTERM) == 0
        assert (await stored(redis), await rough.records(fleet.euis), await take_variables(fleet)) == expected


@in_loop
async def test_sigterm_leaves_nothing_unsent_and_frees_the_shard(redis_server, tmp_path):
    async with open_fleet(devices=40) as fleet:
        with Process(fleet.server, redis_server.url, tmp_path / "log", source="redis") as service:
            await fleet.join()
            await caught_up(service, await send(fleet, 3), written=False)
            assert await service.end(signal.SIGTERM) == 0
        for dev_eui, record in zip(fleet.euis, await service.records(fleet.euis), strict=True):
            written = (await fleet.console.device(dev_eui)).variables[VARIABLE]
            assert written == record.device.session.directive.encode()
    assert not redis_server.client().keys("*lease")


def shards_of(service):
    return {sample.labels["shard"] for sample in service.samples("lag_seconds")}


@in_loop
async def test_replicas_share_the_fleet_and_take_over_from_a_dead_one(redis_server, tmp_path):
    async with open_fleet(devices=24, period_s=7200) as fleet:
        one, other = (
            Process(fleet.server, redis_server.url, tmp_path / name, source="redis", shards=4, takeover_s=3)
            for name in ("one", "other")
        )
        with one, other:
            await until(lambda: len(shards_of(one)) == len(shards_of(other)) == 2)
            await fleet.join()
            await play(fleet, one, 10)
            await until(lambda: sum(s.total("frames_total") for s in (one, other)) == fleet.totals().frames)
            assert 0 < one.total("frames_total") < fleet.totals().frames

            await one.end()
            await caught_up(other, await send(fleet, 5))
            await until(lambda: frames(other) == {"received": fleet.totals().frames})
            assert other.total("events_skipped_total") == 0
            await fleet.assert_unharmed()


@in_loop
async def test_a_frozen_service_that_wakes_after_its_takeover_stores_nothing(redis_server, tmp_path):
    async with open_fleet() as fleet:
        first, second = (
            Process(fleet.server, redis_server.url, tmp_path / name, source="redis", takeover_s=2)
            for name in ("first", "second")
        )
        with first:
            await fleet.join()
            await play(fleet, first, 5)
            first.send_signal(signal.SIGSTOP)
            with second:
                await play(fleet, second, 5)
                first.send_signal(signal.SIGCONT)
                await play(fleet, second, 5)
                await until(lambda: {*map(len, (frames(first), frames(second)))} == {0, 1})
                await until(lambda: frames(first) | frames(second) == {"received": fleet.totals().frames})


@in_loop
async def test_a_second_service_on_the_same_redis_stands_by(redis_server, tmp_path):
    async with open_fleet() as fleet:
        first, second = (Process(fleet.server, redis_server.url, tmp_path / name) for name in "ab")
        with first:
            await first.ready()
            with second:
                await second.ready()
                await fleet.join()
                await play(fleet, first, 10)
                await until(lambda: frames(first) == {"received": fleet.totals().frames})
                assert frames(second) == {}
                assert second.total("api_writes_total") == 0


@in_loop
async def test_two_services_that_disagree_cause_no_storm(redis_server, tmp_path):
    async with open_fleet(physics=Physics(radius_m=1500, fading_db=3)) as fleet:
        with (
            RedisServer() as elsewhere,
            Process(fleet.server, redis_server.url, tmp_path / "a", target_pdr=0.7) as first,
            Process(fleet.server, elsewhere.url, tmp_path / "b", target_pdr=0.999) as second,
        ):
            await first.ready()
            await second.ready()
            await fleet.join()
            for _ in range(100):
                marks = await send(fleet)
                await caught_up(first, marks)
                await caught_up(second, marks)
            await fleet.assert_unharmed(services=2)
