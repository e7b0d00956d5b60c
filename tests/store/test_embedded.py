"""The embedded Valkey lives exactly as long as the service."""

import os
import signal
from urllib.parse import quote

import redis

from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.service import Process, send


def server_pid(folder):
    """Of the server that answers in this data folder, or None."""
    try:
        with redis.Redis.from_url(f"unix://{quote(str(folder))}/valkey.sock") as client:
            return client.info("server")["process_id"]
    except redis.RedisError:
        return None


@in_loop
async def test_it_is_started_again_with_its_state_and_ends_when_the_service_is_killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    async with open_fleet(devices=2) as fleet:
        with Process(fleet.server, None, folder / "log", source="redis", data_dir=folder) as service:
            await fleet.join()
            await send(fleet, 2)
            await until(lambda: frames(service) == {"received": 4})
            os.kill(first := server_pid(folder), signal.SIGKILL)
            await until(lambda: server_pid(folder) not in (None, first), 20)
            await send(fleet, 2)
            await until(lambda: frames(service) == {"received": 8})
            assert "the embedded Redis died" in (folder / "log").read_text()
            await service.end()
            await until(lambda: server_pid(folder) is None, 20)


@in_loop
async def test_if_it_cannot_start_again_the_service_ends_and_says_why(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    async with open_fleet(devices=1) as fleet:
        with Process(fleet.server, None, folder / "log", data_dir=folder) as service:
            await service.ready()
            (manifest,) = folder.glob("*/*.manifest")
            manifest.write_text("damaged")
            os.kill(server_pid(folder), signal.SIGKILL)
            assert await until(lambda: service.process.exitcode, 30) == 2
    assert "valkey.log" in (folder / "log").read_text().splitlines()[-1]
