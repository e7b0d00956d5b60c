"""What our calls and commands do to the operator's system, and where servers differ."""

import asyncio
import json

import pytest
from chirpstack_api import api

from ns_plugin.chirpstack import client as client_module
from ns_plugin.chirpstack.client import Client
from ns_plugin.core.events import Setting
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from ns_plugin.virtual.standin.config import ServerConfig
from ns_plugin.world.device import Quirks
from tests.contract.conftest import PLUGINS
from tests.support.aio import in_loop, until
from tests.support.bench import open_bench, take
from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.records import edit, set_ts004_count, ts004_count


@in_loop
async def test_any_update_of_a_device_zeroes_its_ts004_session_counter(server):
    async with open_bench(server) as bench:
        set_ts004_count(bench.server, bench.dev_eui, 3)
        await bench.send()
        assert ts004_count(bench.server, bench.dev_eui) == 3
        await bench.console.edit_device(bench.dev_eui)
        assert ts004_count(bench.server, bench.dev_eui) == 0


@in_loop
async def test_with_skip_fcnt_check_a_repeat_is_a_second_uplink(server):
    async with open_bench(server) as bench:
        await edit(bench.server, "device", bench.dev_eui, skip_fcnt_check=True)
        await bench.direct(None)
        bench.network.gateways.downlink_loss = 1
        bench.device.mac.setting = Setting(0, 0, 2)
        channels, transmit = iter(EU868.channels_hz), bench.device.mac.transmit
        bench.device.mac.transmit = lambda: (next(channels), *transmit()[1:])
        await bench.send()
        _, first, second = await take(bench.follow("StreamDeviceEvents"), 3)
    assert (first.description, second.description) == ("up", "up")
    assert first.properties == second.properties
    assert json.loads(second.body)["deviceInfo"]["tenantId"] == bench.site.tenant_id


@in_loop
async def test_pages_of_one_name_skip_items_and_our_client_finds_them_all(server, monkeypatch):
    monkeypatch.setattr(client_module, "PAGE", 4)
    async with open_bench(server) as bench:
        console, site = bench.console, bench.site
        if not isinstance(bench.server, StandIn) and not bench.server.has_postgres:
            pytest.skip("SQLite keeps equal names in one order")
        ids = {await console.add_application(site.tenant_id, "Twin") for _ in range(30)} | {
            site.application_id
        }
        requests = (
            api.ListApplicationsRequest(tenant_id=site.tenant_id, limit=4, offset=n) for n in range(0, 32, 4)
        )
        assert {
            item.id for request in requests for item in (await console.applications.List(request)).result
        } < ids

        euis = {f"{site.application_id[:8]}{number:08x}" for number in range(30)}
        for dev_eui in euis:
            await console.add_device(site.application_id, site.profile_id, dev_eui, bytes(16), name="Twin")
        async with Client(bench.server.server, bench.server.api_key, tenant_id=site.tenant_id) as client:
            assert sorted(item.id for item in await client.list_applications()) == sorted(ids)
            listed = [item.dev_eui async for item in client.list_devices(site.application_id)]
            assert sorted(listed) == sorted({*euis, bench.dev_eui})


@pytest.mark.parametrize("kind", ["standin", "real"])
@in_loop
async def test_before_4_7_a_hundred_log_streams_stop_the_network(kind, request, redis_server):
    if kind == "real" and request.getfixturevalue("real").minor >= 7:
        pytest.skip("needs ChirpStack 4.6")

    def old():
        return StandIn(redis_url=redis_server.url, config=ServerConfig(minor=6))

    async with open_bench(old if kind == "standin" else request.getfixturevalue("real")) as bench:
        await bench.send()
        calls = [bench.follow("StreamDeviceEvents") for _ in range(100)]
        try:
            await asyncio.gather(*(take(call, 1) for call in calls))
            downlinks = bench.device.downlinks
            await bench.send()
            assert bench.device.downlinks == downlinks
        finally:
            for call in calls:
                call.cancel()

        async def answered():
            await bench.send()
            return bench.device.downlinks > downlinks

        await until(answered)


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    """It ends ADR at the first refusal, and has SF6 and SF5 on a channel."""
    config = {"monitoring": LONG_STREAMS, "network": {"max_mac_command_error_count": 0}}
    with ChirpStack(tmp_path_factory.mktemp("strict"), config, plugins=PLUGINS) as chirpstack:
        chirpstack.needs(19)
        extra = [{"frequency": hz, "data_rates": [*range(6)]} for hz in EU868.extra_channels_hz]
        fast = {"frequency": 869_100_000, "data_rates": [*range(6), 12, 13]}
        chirpstack.region, chirpstack.plans = {"max_dr": 13, "extra_channels": [*extra, fast]}, [EU868]
        chirpstack.restart()
        yield chirpstack


@pytest.fixture(params=["standin", "real"])
def strict_server(request, redis_server):
    if request.param == "real":
        return request.getfixturevalue("strict")
    config = ServerConfig(max_mac_command_error_count=0, max_dr=13)
    return lambda: StandIn(redis_url=redis_server.url, plugins=PLUGINS, config=config)


@in_loop
async def test_at_an_error_count_of_0_one_refusal_ends_adr(strict_server):
    picky = Quirks(refused_powers=frozenset({3}))
    async with open_bench(strict_server, algorithm="probe", quirks=lambda _: picky) as bench:
        await bench.console.edit_device(bench.dev_eui, variables={"answer": "[2, 3, 1]"})
        assert len(await bench.send(5)) == 1


@in_loop
async def test_where_sf5_is_enabled_the_idle_plugin_goes_as_far_as_stock_adr(strict_server, redis_server):
    asked = {}
    for algorithm in ("default", "cdlora"):
        async with open_bench(strict_server, algorithm=algorithm) as bench:
            asked[algorithm] = (await bench.send(4))[0]
        redis_server.client().flushall()  # A new stand-in starts its clock again.
    assert asked["cdlora"] == asked["default"]
    assert asked["default"].dr > 5
