"""`cdlora run`: what it says to bad input, whom it steers, and what it serves."""

import asyncio
import json
import signal
import socket
import struct
from types import SimpleNamespace

import pytest
from chirpstack_api import api

from ns_plugin.core.directive import VARIABLE
from tests.support.aio import in_loop, until
from tests.support.cli import refusal
from tests.support.fleet import frames, open_fleet
from tests.support.service import Process, play, running


@pytest.mark.parametrize(
    ("arguments", "line"),
    [
        ([], "no API key"),
        (["--api-key", "two words"], "copy the whole token"),
        (["--api-key", "k", "--server", "a b"], "host:port"),
        (["--target-pdr", "95"], "target_pdr"),
        (["--policy", "best"], "bayes, cucb"),
        (["--source", "redis"], "--chirpstack-redis-url"),
        (["--config", "missing.toml"], "missing.toml"),
        (["--tagret-pdr", "0.9"], "--target-pdr"),
    ],
)
def test_a_wrong_setting_gets_one_line(arguments, line):
    assert line in refusal("run", *arguments)


def test_a_wrong_address_gets_one_line(nowhere):
    assert "cannot reach ChirpStack" in refusal("run", "--api-key", "k", "--server", nowhere)


@in_loop
async def test_keys_and_tls_on_a_real_chirpstack(chirpstack, redis_server):
    async with open_fleet(chirpstack, devices=2) as fleet:
        proxy, tenant_key = chirpstack.tls(), chirpstack.tenant_key(fleet.site.tenant_id)
        for server, key, line in [
            (chirpstack.server, "wrong-secret", "refuses the API key"),
            (chirpstack.server, tenant_key, "--tenant-id"),
            (f"https://{proxy.address}", chirpstack.api_key, "--ca-cert"),
        ]:
            said = await asyncio.to_thread(refusal, "run", "--server", server, "--api-key", key)
            assert line in said and key not in said
        behind = SimpleNamespace(server=f"https://{proxy.address}", api_key=tenant_key)
        settings = {"ca_cert": proxy.ca_cert, "tenant_id": fleet.site.tenant_id}
        async with running(behind, redis_server.url, **settings) as service:
            await fleet.join()
            await play(fleet, service, 2)
            assert service.total("api_writes_total", result="written") >= 2


@in_loop
async def test_tags_choose_who_is_steered(redis_server, tmp_path):
    async with open_fleet(devices=4, tags={"cdlora.mode": "observe"}) as fleet:
        _, bayes, cucb, wrong = fleet.euis
        await fleet.console.edit_device(bayes, tags={"cdlora.mode": "centralized"})
        await fleet.console.edit_device(cucb, tags={"cdlora.mode": "centralized", "cdlora.policy": "cucb"})
        await fleet.console.edit_device(wrong, tags={"cdlora.mode": "centralised!"})
        with Process(fleet.server, redis_server.url, tmp_path / "log") as service:
            await service.ready()
            await fleet.join()
            await play(fleet, service, 6)
            steered = [eui for eui in fleet.euis if VARIABLE in (await fleet.console.device(eui)).variables]
            assert steered == [bayes, cucb]
            for policy, devices in (("stock", 2), ("bayes", 1), ("cucb", 1)):
                await until(lambda p=policy, n=devices: service.total("frames_total", policy=p) == 6 * n)
            await until(lambda: service.total("misconfigured_devices") == 1)

            await fleet.console.edit_device(bayes, tags={"cdlora.mode": "observe"})
            await play(fleet, service, 1)
            assert VARIABLE not in (await fleet.console.device(bayes)).variables
            assert [service.get(path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
            assert await service.end(signal.SIGINT) == 0
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    (warning,) = [line for line in lines if line["level"] != "info"]
    assert warning["dev_eui"] == wrong and "set it to one of" in warning["event"]


@in_loop
async def test_a_text_log_in_a_file_has_no_colours_and_no_trace_of_a_probe(redis_server, tmp_path):
    async with open_fleet(devices=1) as fleet:
        with Process(fleet.server, redis_server.url, tmp_path / "log", log_format="text") as service:
            await service.ready()
            with socket.create_connection(("127.0.0.1", service.port)) as probe:
                await service.ready()  # by when the probe has been accepted
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            await service.ready()
            assert await service.end(signal.SIGTERM) == 0
    log = (tmp_path / "log").read_text()
    assert "started" in log and "\x1b" not in log and "Traceback" not in log


@in_loop
async def test_devices_are_followed_as_they_come_and_go(redis_server):
    async with open_fleet(devices=3) as fleet:
        console, site, late = fleet.console, fleet.site, fleet.devices[0]
        await console.devices.Delete(api.DeleteDeviceRequest(dev_eui=late.dev_eui))
        async with running(fleet.server, redis_server.url, discovery_s=0.1) as service:
            await console.add_device(site.application_id, site.profile_id, late.dev_eui, late.app_key)
            await fleet.join()
            await play(fleet, service, 2)
            await until(lambda: frames(service) == {"received": 6})
            await console.devices.Delete(api.DeleteDeviceRequest(dev_eui=late.dev_eui))
            await until(lambda: not fleet.server.followed(late.dev_eui))
            assert fleet.server.followed(fleet.euis[1])


def test_an_error_never_carries_a_terminal_escape(tmp_path):
    line = refusal("run", "--config", tmp_path / "a\x1b[2Jb.toml")
    assert "b.toml" in line and "\x1b" not in line
