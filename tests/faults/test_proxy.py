"""The source grpc behind a real nginx, and before a ChirpStack that it would harm.

NGINX_TIMEOUT=default leaves nginx at its own 60 s, which makes that test take over two minutes.
"""

import asyncio
import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from ns_plugin.chirpstack import stream_health
from ns_plugin.core.state import Status
from ns_plugin.errors import InputError
from ns_plugin.virtual.standin import StandIn
from ns_plugin.virtual.standin.config import ServerConfig
from tests.support.aio import in_loop, until
from tests.support.cli import cdlora
from tests.support.fleet import frames, open_fleet
from tests.support.nginx import Nginx
from tests.support.service import play, running

MANUAL = (Path(__file__).parents[2] / "docs/operate/deploy.md").read_text(encoding="utf-8")


def behind(proxy, server):
    return SimpleNamespace(server=proxy.address, api_key=server.api_key)


@pytest.mark.parametrize("kind", ["standin", "real"])
@in_loop
async def test_streams_that_nginx_cuts_are_reported_and_lose_nothing(kind, request, redis_server, tmp_path):
    chirpstack = request.getfixturevalue("chirpstack") if kind == "real" else None
    if chirpstack:
        chirpstack.needs(7)
    timeout = "" if os.environ.get("NGINX_TIMEOUT") == "default" else "grpc_read_timeout 4s;"
    async with open_fleet(chirpstack, devices=3) as fleet:
        locations = f"location / {{ grpc_pass grpc://{fleet.server.server}; {timeout} }}"
        with Nginx(tmp_path, locations) as proxy, capture_logs() as log:
            async with running(behind(proxy, fleet.server), redis_server.url) as service:
                await fleet.join()
                await play(fleet, service, 3)
                await until(lambda: proxy.ended_streams() >= 6, 90)
                await play(fleet, service, 2)
                await until(lambda: frames(service) == {"received": 15} and not service.fault)
                assert {r.device.status for r in await service.records(fleet.euis)} == {Status.STEERING}
    (warning,) = [line for line in log if "were cut" in line["event"]]
    assert "proxy" in warning["fix"]


@in_loop
async def test_streams_that_all_fail_make_us_unready_until_the_proxy_is_as_the_manual_says(
    redis_server, tmp_path
):
    async with open_fleet(devices=10) as fleet:
        upstream = fleet.server.server
        blocked = (
            f"location / {{ grpc_pass grpc://{upstream}; }} location /api.InternalService/ {{ return 404; }}"
        )
        with Nginx(tmp_path, blocked) as proxy, capture_logs() as log:
            async with running(behind(proxy, fleet.server), redis_server.url, ready=False) as service:
                await until(lambda: service.total("unread_devices") == 10)
                status, cause = await asyncio.to_thread(service.get, "/readyz")
                assert status == 503 and "log streams fail" in cause and "proxy" in cause
                assert [line["log_level"] for line in log if "streams fail" in str(line)] == [
                    "warning",
                    "error",
                ]

                proxy.restart(
                    re.search(r"```nginx\n(.*?)```", MANUAL, re.S)[1].replace("127.0.0.1:8080", upstream)
                )
                await fleet.join()
                await play(fleet, service, 1)
                await until(lambda: not service.fault and not service.total("unread_devices"))


@in_loop
async def test_retries_spread_out_and_slow_down_with_the_size_of_the_fleet(monkeypatch):
    health, waits = stream_health.StreamHealth(), []

    def timeout(seconds):
        waits.append(seconds)
        raise TimeoutError

    monkeypatch.setattr(
        stream_health, "asyncio", SimpleNamespace(timeout=timeout, sleep=lambda _: asyncio.sleep(0))
    )
    rates = []
    for _ in range(9):
        waits.clear()
        for device in range(150):
            health.failed(str(device), "UNAVAILABLE")
            await health.wait_to_retry(str(device))
        assert len(set(waits)) == 150
        rates.append(sum(1 / wait for wait in waits))
    assert rates[:5] == sorted(rates[:5], reverse=True) and rates[-1] < 4


@pytest.mark.parametrize("kind", ["standin", "real"])
@in_loop
async def test_before_4_7_the_source_grpc_is_refused_by_run_and_doctor(kind, request, redis_server):
    real = request.getfixturevalue("chirpstack") if kind == "real" else None
    if real and real.minor >= 7:
        pytest.skip("needs ChirpStack 4.6")
    async with StandIn(redis_url=redis_server.url, config=ServerConfig(minor=6)) as standin:
        server = real or standin
        with pytest.raises(InputError, match="--source redis"):
            async with running(
                SimpleNamespace(server=server.server, api_key=server.api_key), redis_server.url
            ):
                pass
        async with running(server, redis_server.url, source="redis"):
            pass
        found = await asyncio.to_thread(
            cdlora, "doctor", "--server", server.server, "--api-key", server.api_key
        )
    assert found.code == 1 and re.search(r"fail +version.*\n.*--source redis", found.out)


@in_loop
async def test_from_4_7_it_is_accepted(redis_server):
    async with StandIn(config=ServerConfig(minor=7)) as server, running(server, redis_server.url) as service:
        assert service.total("shard_ready") == 1
