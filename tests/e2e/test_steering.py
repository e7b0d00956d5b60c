"""The main job on a real ChirpStack: `cdlora run` as a process, and fifty virtual devices."""

import os
import signal

import pytest

from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.state import Fate
from ns_plugin.virtual.plans import PLANS
from ns_plugin.world.air import Physics
from tests.support.aio import in_loop, until
from tests.support.fleet import open_fleet
from tests.support.service import Process, caught_up, play, send

DEVICES = 50
LEASE_FRAMES = 16
#: Rounds before the restart; -s shows the figures. In much fewer, what no server can yet have seen
#: (a lost frame 0, the last frame's repeats) is itself 2% of the energy.
ROUNDS = int(os.environ.get("E2E_ROUNDS", "25"))
GROUND = Physics(radius_m=2500, shadowing_db=3, fading_db=3)


async def obeyed(network, service):
    """The devices whose last LinkADRReq was a command of ours, and that use it."""
    records = await service.records([device.dev_eui for device in network.devices])
    return [
        device
        for device, record in zip(network.devices, records, strict=True)
        for command in record.device.commands[-1:]
        if command.fate is Fate.ACKNOWLEDGED
        and device.requests[-1].setting == device.mac.setting == command.setting
    ]


@pytest.mark.parametrize("source", ["grpc", "redis"])
@pytest.mark.parametrize("region", ["EU868", "US915"])
@in_loop
async def test_steer_count_resume_and_let_go(chirpstack, redis_server, tmp_path, region, source):
    log = tmp_path / "cdlora.log"
    async with open_fleet(chirpstack, DEVICES, GROUND, PLANS[region], period_s=3600, window_s=1) as network:
        console, euis = network.console, network.euis
        await console.edit_device(euis[0], variables={"token": "ü s"}, tags={"floor": "2"})
        untouched = await console.device(euis[0])

        with Process(chirpstack, redis_server.url, log, source=source, lease_frames=LEASE_FRAMES) as service:
            await service.ready()
            await network.join()
            await play(network, service, ROUNDS)
            # On a busy machine ChirpStack misses receive windows, and commands take more tries.
            for _ in range(40):
                if len(await obeyed(network, service)) >= DEVICES // 3:
                    break
                await play(network, service, 1)
            assert len(await obeyed(network, service)) >= DEVICES // 3

            # A restart, with uplinks in between.
            before = await service.records(euis)
            assert await service.end(signal.SIGTERM) == 0
            marks = await send(network, 2)
            await service.start().ready()
            await caught_up(service, marks)
            await play(network, service, 3)
            for old, new in zip(before, await service.records(euis), strict=True):
                assert new.device.link.frames >= old.device.link.frames > 0

            own = network.totals()
            await until(lambda: service.total("frames_total", result="received") == own.delivered)
            pdr = own.delivered / service.total("frames_total")
            battery_mj = service.total("energy_millijoules_total", kind="battery")
            radiated_mj = service.total("energy_millijoules_total", kind="radiated")
            print(f"{region} {source}: PDR {pdr:.4f} against {own.pdr:.4f} over {own.frames} frames;")
            print(f"battery {battery_mj / own.battery_mj:.4f}, radiated {radiated_mj / own.radiated_mj:.4f}")
            assert pdr == pytest.approx(own.pdr, rel=0.02)
            assert battery_mj == pytest.approx(own.battery_mj, rel=0.02)
            assert radiated_mj == pytest.approx(own.radiated_mj, rel=0.02)
            assert service.total("payload_bits_total") == own.delivered_bits
            leases = [record.device.session.directive for record in await service.records(euis)]
            assert await service.end() == -signal.SIGKILL

        written = await console.device(euis[0])
        del written.variables[VARIABLE]
        assert written == untouched
        assert not any([await console.queue(dev_eui) for dev_eui in euis])

        # The service is dead. A device is left alone to the end of its lease, and is stock ADR's after it.
        held = [(device, lease) for device, lease in zip(network.devices, leases, strict=True) if lease]
        for device, lease in held:
            device.requests.clear()
            device.mac.f_cnt = max(device.mac.f_cnt, lease.until - 1)
        await send(network, 2)
        assert not any(device.requests for device, lease in held if lease.start + 16 < lease.until)
        await send(network, 2)
        assert sum(any(r.f_cnt > lease.until for r in device.requests) for device, lease in held) >= 5
    assert chirpstack.api_key not in log.read_text()
