"""The main job on real radio data: `cdlora run` and a real ChirpStack steer devices recorded in Lyon."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from ns_plugin.chirpstack.version import is_too_old_for_grpc
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.virtual.network import totals
from ns_plugin.world.air import Physics
from tests.e2e.test_steering import obeyed
from tests.support.aio import in_loop, until
from tests.support.fleet import frames as by_result
from tests.support.fleet import open_fleet
from tests.support.public_data import public_data
from tests.support.service import Process, caught_up, send

#: Each of the four recorded devices, three times.
DEVICES = 12
#: Uplinks a device, 15 minutes apart; -s shows the figures.
ROUNDS = int(os.environ.get("E2E_ROUNDS", "40"))


@pytest.fixture
def lyon(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "lyon_csv.py"
    subprocess.run([sys.executable, script, public_data("traces/lyon"), tmp_path / "lyon.csv"], check=True)
    return read_recording(tmp_path / "lyon.csv")


@in_loop
async def test_steering_on_the_lyon_data_and_metrics_that_agree(lyon, chirpstack, redis_server, tmp_path):
    source = "redis" if is_too_old_for_grpc(chirpstack.minor) else "grpc"
    async with open_fleet(chirpstack, DEVICES, Physics(), period_s=900, recording=lyon) as network:
        with Process(chirpstack, redis_server.url, tmp_path / "cdlora.log", source=source) as service:
            await service.ready()
            await network.join()
            assert all(device.joined for device in network.devices)
            # Stacks count from 0 or from 1, so no server can know of a lost frame 0.
            await caught_up(service, await send(network))
            unknowable = totals(device for device in network.devices if not device.delivered)
            for number in range(ROUNDS):
                if number == ROUNDS // 2:
                    half = network.totals()
                await caught_up(service, await send(network))

            # A server learns of a loss only from a later frame, so each device sends until one arrives.
            waiting = network.devices
            for _ in range(100):
                before = {device: device.delivered for device in waiting}
                await network.round(waiting)
                heard = [device for device in waiting if device.delivered > before[device]]
                await caught_up(service, {device.dev_eui: device.mac.f_cnt - 1 for device in heard})
                if not (waiting := [device for device in waiting if device not in heard]):
                    break
            assert not waiting

            steered = len(await obeyed(network, service))
            # A frame's repeats are counted with the next event, since a downlink may yet cut them short.
            for device in network.devices:
                device.reboot()
            await network.join()
            await caught_up(service, {device.dev_eui: -1 for device in network.devices if device.joined})

            own = network.totals().since(unknowable)
            await until(lambda: service.total("frames_total", result="received") == own.delivered)
            frames = service.total("frames_total")
            battery_mj = service.total("energy_millijoules_total", kind="battery")
            radiated_mj = service.total("energy_millijoules_total", kind="radiated")
            late = network.totals().since(half)
            print(f"second half: PDR {late.pdr:.4f}, EE {late.ee_bits_per_mj:.2f};")
            print(f"{steered} of {DEVICES} steered; PDR {own.pdr:.4f}; {frames:.0f} of {own.frames} frames;")
            print(f"{by_result(service)};")
            print(f"battery {battery_mj / own.battery_mj:.4f}, radiated {radiated_mj / own.radiated_mj:.4f}")
            assert own.pdr < 0.95, "two of the four channels are jammed"
            assert steered >= DEVICES // 3
            assert service.total("payload_bits_total") == own.delivered_bits
            assert frames == own.frames
            assert battery_mj == pytest.approx(own.battery_mj, rel=0.02)
            assert radiated_mj == pytest.approx(own.radiated_mj, rel=0.02)
