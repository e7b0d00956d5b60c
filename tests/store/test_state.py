"""Stored state: damage, newer formats, expiry, and backups."""

import asyncio
import gzip

import pytest

from ns_plugin.errors import InputError
from ns_plugin.store.archive import SIGNATURE
from ns_plugin.store.codec import FORMAT
from ns_plugin.store.shard import RECORD_TTL_S
from tests.support.aio import in_loop, until
from tests.support.cli import cdlora, refusal
from tests.support.fleet import frames, open_fleet
from tests.support.servers import RedisServer
from tests.support.service import play, running, send


def dump(client):
    return {key: client.dump(key) for key in client.scan_iter()}


@pytest.mark.parametrize("damage", [lambda raw: raw[:-20], lambda raw: b"\x01text", lambda raw: b""])
@in_loop
async def test_a_corrupt_record_resets_that_device_alone(redis_server, capsys, damage):
    async with open_fleet() as fleet, running(fleet.server, redis_server.url, source="redis") as service:
        await fleet.join()
        await play(fleet, service, 5)
        client, key = redis_server.client(), f"cdlora:{{0}}:device:{fleet.euis[0]}"
        client.set(key, damage(client.get(key)))
        await play(fleet, service, 2)
        assert [r.device.totals.received for r in await service.records(fleet.euis)] == [2] + [7] * 7
        await until(lambda: service.total("state_resets_total", reason="corrupt") == 1)
        assert frames(service) == {"received": fleet.totals().frames}
    assert any(
        "corrupt" in line and fleet.euis[0] in line for line in "".join(capsys.readouterr()).split("\n")
    )


@in_loop
async def test_a_newer_format_is_refused_and_left_intact(redis_server):
    client = redis_server.client()
    client.hset("cdlora:meta", "format", FORMAT + 1)
    client.set("cdlora:{0}:device:0102030405060708", bytes([FORMAT + 1]) + b"new")
    before = dump(client)
    async with open_fleet() as fleet:
        with pytest.raises(InputError, match="upgrade cdlora"):
            async with running(fleet.server, redis_server.url):
                pass
    assert dump(client) == before


@in_loop
async def test_the_state_of_departed_devices_and_gateways_expires(redis_server):
    async with open_fleet() as fleet, running(fleet.server, redis_server.url, source="redis") as service:
        await fleet.join()
        await play(fleet, service, 1)
        client = redis_server.client()
        assert [0 < client.ttl(key) <= RECORD_TTL_S for key in client.keys("*:device:*")] == [True] * 8

        successor = "6a" * 8
        fleet.air.gateway_ids = (successor,)
        await fleet.console.add_gateway(fleet.site.tenant_id, successor)
        fleet.now += RECORD_TTL_S + 3600
        await play(fleet, service, 1)
        await until(lambda: client.hkeys("cdlora:{0}:gateways") == [successor.encode()])
        counted = [key for key in client.hkeys("cdlora:{0}:counts") if b"channel_uplinks" in key]
        assert counted and all(successor.encode() in key for key in counted)


@in_loop
async def test_a_backup_moves_to_another_store_and_number_of_shards(redis_server, tmp_path):
    file = tmp_path / "state backup.gz"
    async with open_fleet() as fleet:
        async with running(fleet.server, redis_server.url, source="redis") as service:
            await fleet.join()
            await play(fleet, service, 6)
            learnt = [record.device.link for record in await service.records(fleet.euis)]
            here = ("--redis-url", redis_server.url)
            assert "8 devices" in (await asyncio.to_thread(cdlora, "export", file, *here)).out
            assert "stop it first" in await asyncio.to_thread(refusal, "import", file, "--replace", *here)
        assert "--replace" in await asyncio.to_thread(refusal, "import", file, *here)
        assert (await asyncio.to_thread(cdlora, "import", file, "--replace", *here)).code == 0

        with RedisServer() as other:
            loaded = await asyncio.to_thread(cdlora, "import", file, "--redis-url", other.url, "--shards", 3)
            assert "8 devices" in loaded.out
            async with running(fleet.server, other.url, source="redis") as service:
                assert [record.device.link for record in await service.records(fleet.euis)] == learnt
                await send(fleet, 2)
                await until(lambda: frames(service) == {"received": fleet.totals().frames})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"hello", "not a cdlora backup"),
        (b"", "not a cdlora backup"),
        (gzip.compress(b"hello"), "not a cdlora backup"),
        (gzip.compress(SIGNATURE + bytes([FORMAT]) + b"\0\0\0\5hello"), "damaged"),
        (gzip.compress(SIGNATURE + bytes([FORMAT]))[:-3], "damaged"),
        (gzip.compress(SIGNATURE + bytes([FORMAT + 1])), "upgrade cdlora"),
    ],
    ids=["text", "empty", "other gzip", "bad item", "cut", "newer"],
)
def test_a_bad_backup_is_refused_before_anything_is_stored(redis_server, tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    assert cause in refusal("import", tmp_path / "file", "--redis-url", redis_server.url)
    assert redis_server.client().keys() == [b"cdlora:meta"]


def test_export_spares_other_files_and_older_backups(redis_server, tmp_path):
    notes, older = tmp_path / "notes.txt", tmp_path / "older"
    notes.write_text("mine")
    older.write_bytes(content := gzip.compress(SIGNATURE + b"\1"))
    assert "not a cdlora backup" in refusal("export", notes, "--redis-url", redis_server.url)
    assert "no state to export" in refusal("export", older, "--redis-url", redis_server.url)
    assert "cannot write" in refusal("export", tmp_path / "no" / "file", "--redis-url", redis_server.url)
    assert (notes.read_text(), older.read_bytes()) == ("mine", content)
    assert len(list(tmp_path.iterdir())) == 2
