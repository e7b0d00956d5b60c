"""A real ChirpStack that is down or slow, revokes our key, or has its devices changed under us."""

import signal

import pytest
from chirpstack_api import api

from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.state import Status
from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.service import Process, caught_up, play, send


@in_loop
async def test_chirpstack_down_and_then_frozen(chirpstack, redis_server, tmp_path):
    async with open_fleet(chirpstack) as fleet:
        with Process(chirpstack, redis_server.url, tmp_path / "log", source="grpc") as service:
            await service.ready()
            await fleet.join()
            await play(fleet, service, 2)
            chirpstack.stop()
            await until(lambda: "cannot reach ChirpStack" in service.get("/readyz")[1])
            chirpstack.start()
            await service.ready()
            await play(fleet, service, 1)

            marks = await send(fleet)
            chirpstack.process.send_signal(signal.SIGSTOP)
            await until(lambda: "did not answer in time" in service.get("/readyz")[1])
            chirpstack.process.send_signal(signal.SIGCONT)
            await service.ready()
            await caught_up(service, marks)
            await until(lambda: frames(service) == {"received": fleet.totals().frames})
            await fleet.assert_unharmed()


@in_loop
async def test_with_a_revoked_key_decisions_wait_for_a_new_one(chirpstack, redis_server, tmp_path):
    async with open_fleet(chirpstack) as fleet:
        tenant_id, log = fleet.site.tenant_id, tmp_path / "log"
        key, common = chirpstack.tenant_key(tenant_id), {"source": "redis", "tenant_id": tenant_id}
        with Process(chirpstack, redis_server.url, log, api_key=key, **common) as service:
            await fleet.join()
            await play(fleet, service, 1)
            chirpstack.revoke_keys(tenant_id)
            await until(lambda: "refuses the API key" in service.get("/readyz")[1])
            await fleet.console.edit_device(fleet.euis[0], tags={"cdlora.mode": "observe"})
            await caught_up(service, await send(fleet, 4), written=False)
            assert 0 < await service.unsent() <= len(fleet.devices)
            assert await service.end(signal.SIGTERM) == 0
        with Process(chirpstack, redis_server.url, log, **common) as service:
            await play(fleet, service, 2)
            assert VARIABLE not in (await fleet.console.device(fleet.euis[0])).variables
            await until(lambda: frames(service) == {"received": fleet.totals().frames})
            await fleet.assert_unharmed()
    assert key not in log.read_text()


@pytest.mark.parametrize("source", ["grpc", "redis"])
@in_loop
async def test_devices_deleted_moved_and_edited_in_mid_flight(chirpstack, redis_server, tmp_path, source):
    """The service is frozen with uplinks unread, so its decisions meet devices that have changed since."""
    async with open_fleet(chirpstack, devices=4) as fleet:
        console, (deleted, moved, edited, stock) = fleet.console, fleet.euis
        with Process(chirpstack, redis_server.url, tmp_path / "log", source=source) as service:
            await service.ready()
            await fleet.join()
            await play(fleet, service, 1)
            service.send_signal(signal.SIGSTOP)
            await send(fleet, 2)

            await console.devices.Delete(api.DeleteDeviceRequest(dev_eui=deleted))
            del fleet.devices[0]
            records = {dev_eui: await console.device(dev_eui) for dev_eui in fleet.euis}
            records[moved].application_id = await console.add_application(
                fleet.site.tenant_id, 'Other "site"'
            )
            records[edited].name, records[edited].variables["token"] = "Renamed", "secret"
            records[stock].device_profile_id = await console.add_profile(
                fleet.site.tenant_id, fleet.plan, "default"
            )
            for record in records.values():
                await console.devices.Update(api.UpdateDeviceRequest(device=record))

            service.send_signal(signal.SIGCONT)
            await play(fleet, service, 2)
            for dev_eui, record in records.items():
                now = await console.device(dev_eui)
                assert (VARIABLE in now.variables) == (dev_eui != stock)
                for each in (now, record):
                    each.variables.pop(VARIABLE, None)
                assert now == record
            assert (await service.records([stock]))[0].device.status is Status.OBSERVING
            await until(lambda: service.total("frames_total", application='Other "site"') == 2)
            assert service.total("frames_total", result="lost") == 0
