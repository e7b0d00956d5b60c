"""The API calls that provisioning and the service make."""

import grpc
import pytest
from chirpstack_api import api
from google.protobuf.empty_pb2 import Empty

from ns_plugin.chirpstack.plugin import PLUGIN_ID, PLUGIN_NAME
from ns_plugin.virtual.console import Console
from tests.support.aio import in_loop
from tests.support.bench import open_bench, take


async def refusal(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return caught.value.code().name


@in_loop
async def test_a_wrong_key_is_refused(server):
    async with open_bench(server) as bench, Console(bench.server.server, "wrong") as stranger:
        assert await refusal(stranger.device(bench.dev_eui)) == "UNAUTHENTICATED"
        events = stranger.internal.StreamDeviceEvents(api.StreamDeviceEventsRequest(dev_eui=bench.dev_eui))
        assert await refusal(take(events, 1)) == "UNAUTHENTICATED"


@in_loop
async def test_region_and_version_are_refused_even_to_an_admin_key(server):
    async with open_bench(server) as bench:
        internal = bench.console.internal
        assert await refusal(internal.GetRegion(api.GetRegionRequest(id="eu868"))) == "UNAUTHENTICATED"
        expected = "UNIMPLEMENTED" if bench.is_before(8) else "UNAUTHENTICATED"
        assert await refusal(internal.GetVersion(Empty())) == expected


@in_loop
async def test_the_plugin_is_listed_by_id_and_name(server):
    async with open_bench(server) as bench:
        listed = await bench.console.profiles.ListAdrAlgorithms(Empty())
        names = {algorithm.id: algorithm.name for algorithm in listed.result}
        assert names[PLUGIN_ID] == PLUGIN_NAME
        assert names["default"] == "Default ADR algorithm (LoRa only)"


@in_loop
async def test_a_fleet_is_found_by_walking_the_lists(server):
    async with open_bench(server, devices=5) as bench:
        console, (tenant_id, application_id, profile_id) = bench.console, bench.site
        await console.edit_device(bench.dev_eui, tags={"floor": "2"})
        tenants = await console.tenants.List(api.ListTenantsRequest(limit=1000))
        assert tenant_id in [tenant.id for tenant in tenants.result]
        found = await console.applications.List(api.ListApplicationsRequest(tenant_id=tenant_id, limit=9))
        assert [(item.id, item.name) for item in found.result] == [(application_id, "Virtual fleet")]
        found = await console.profiles.List(api.ListDeviceProfilesRequest(tenant_id=tenant_id, limit=9))
        assert [(item.id, item.name) for item in found.result] == [(profile_id, "EU868 cdlora")]

        pages = [
            await console.devices.List(api.ListDevicesRequest(application_id=application_id, **page))
            for page in ({"limit": 3}, {"limit": 3, "offset": 3}, {})
        ]
        assert [(page.total_count, len(page.result)) for page in pages] == [(5, 3), (5, 2), (5, 0)]
        items = [item for page in pages for item in page.result]
        assert [item.dev_eui for item in items] == [device.dev_eui for device in bench.network.devices]
        first = items[0]
        assert (first.device_profile_id, first.device_profile_name) == (profile_id, "EU868 cdlora")
        assert dict(first.tags) == ({} if bench.is_before(12) else {"floor": "2"})


@in_loop
async def test_update_replaces_the_whole_device_with_no_version_check(server):
    async with open_bench(server) as bench:
        stale = await bench.console.device(bench.dev_eui)
        await bench.console.edit_device(bench.dev_eui, tags={"floor": "2"}, variables={"token": "x"})
        stale.name = "renamed"
        await bench.console.devices.Update(api.UpdateDeviceRequest(device=stale))
        assert await bench.console.device(bench.dev_eui) == stale
        await bench.send()
        assert bench.device.downlinks == 1, "the session survives"


@in_loop
async def test_a_deleted_device_is_not_found(server):
    async with open_bench(server) as bench:
        device = await bench.console.device(bench.dev_eui)
        await bench.console.devices.Delete(api.DeleteDeviceRequest(dev_eui=bench.dev_eui))
        assert await refusal(bench.console.device(bench.dev_eui)) == "NOT_FOUND"
        assert (
            await refusal(bench.console.devices.Update(api.UpdateDeviceRequest(device=device))) == "NOT_FOUND"
        )


@in_loop
async def test_the_queue_refuses_port_0(server):
    async with open_bench(server) as bench:
        assert await refusal(bench.console.enqueue(bench.dev_eui, 0, b"\x06")) == "INVALID_ARGUMENT"


@in_loop
async def test_queued_items_are_sent_one_per_uplink_unless_flushed_or_expired(server):
    async with open_bench(server) as bench:
        console, dev_eui, heard = bench.console, bench.dev_eui, []
        bench.device.firmware.sent = lambda _, frame: heard.append(
            (frame.f_port, frame.payload, frame.f_pending)
        )
        await console.enqueue(dev_eui, 7, b"flushed")
        await console.devices.FlushQueue(api.FlushDeviceQueueRequest(dev_eui=dev_eui))
        await console.enqueue(dev_eui, 7, b"expired", expires_at={"seconds": 1000})
        await console.enqueue(dev_eui, 8, b"one")
        await console.enqueue(dev_eui, 9, b"two")
        assert [item.data for item in await console.queue(dev_eui)] == [b"expired", b"one", b"two"]
        if bench.is_before(10):  # where nothing expires
            await bench.send()
            assert heard.pop() == (7, b"expired", True)
        await bench.send(3)
        assert heard == [(8, b"one", True), (9, b"two", False), (None, b"", False)]
        assert await console.queue(dev_eui) == []


def test_no_call_sends_a_mac_command_or_sets_one_devices_channels():
    methods = api.Device.DESCRIPTOR.file.services_by_name["DeviceService"].methods
    names = [item.name.lower() for item in (*methods, *api.Device.DESCRIPTOR.fields)]
    assert "enqueue" in names
    assert not [name for name in names if "mac" in name or "channel" in name or "mask" in name]


@in_loop
async def test_a_tenant_key_reads_its_own_streams_over_tls_but_cannot_list_tenants(real):
    async with open_bench(real) as bench:
        proxy, signed = real.tls(), [("authorization", f"Bearer {real.tenant_key(bench.site.tenant_id)}")]
        trust = grpc.ssl_channel_credentials(proxy.ca_cert.read_bytes())
        async with grpc.aio.secure_channel(proxy.address, trust) as channel:
            request = api.StreamDeviceEventsRequest(dev_eui=bench.dev_eui)
            [item] = await take(
                api.InternalServiceStub(channel).StreamDeviceEvents(request, metadata=signed), 1
            )
            assert item.description == "join"
            tenants = api.TenantServiceStub(channel).List(api.ListTenantsRequest(limit=1), metadata=signed)
            assert await refusal(tenants) == "UNAUTHENTICATED"
