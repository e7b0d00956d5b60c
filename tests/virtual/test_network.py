"""The virtual fleet on the stand-in."""

import contextlib

from ns_plugin.core.events import Setting
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.network import VirtualNetwork
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from ns_plugin.world.air import Physics
from ns_plugin.world.device import Quirks
from tests.support.aio import in_loop
from tests.support.bench import NEARBY
from tests.support.recordings import site_csv


@contextlib.asynccontextmanager
async def joined(devices=1, physics=NEARBY, **options):
    async with StandIn() as standin, Console(standin.server, standin.api_key) as console:
        network = VirtualNetwork(EU868, standin, devices, physics, **options)
        await network.provision(console)
        await network.join()
        yield network, console


async def rounds(network, count):
    for _ in range(count):
        await network.round()


@in_loop
async def test_a_seed_fixes_the_run_even_with_several_gateways():
    async def run(seed):
        async with joined(10, Physics(gateways=3, radius_m=5000, fading_db=5), seed=seed) as (network, _):
            await rounds(network, 30)
            return network.totals()

    first = await run(1)
    assert first == await run(1) != await run(2)
    assert 0 < first.delivered < first.frames == 300


@in_loop
async def test_a_device_that_hears_no_downlink_backs_off():
    async with joined() as (network, _):
        await rounds(network, 5)
        [device] = network.devices
        assert device.mac.setting == Setting(5, 7, 1)
        network.gateways.downlink_loss = 1
        await rounds(network, 135)
        assert device.mac.setting == Setting(4, 0, 1)
        assert network.totals().pdr == 1


@in_loop
async def test_firmware_picks_channel_rate_and_port_and_gets_downlinks():
    class ChoosingFirmware(Firmware):
        def next_message(self, device):
            return Message(b"report", 77, setting=Setting(3, 2, 1), frequency_hz=EU868.channels_hz[6])

        def sent(self, device, downlink):
            received.append(downlink and (downlink.f_port, downlink.payload))

    received, uplinks = [], []
    async with joined(firmware=lambda _: ChoosingFirmware(), quirks=lambda _: Quirks(adr=False)) as (
        network,
        console,
    ):
        standin = network.gateways.backhaul
        exchange = standin.exchange
        standin.exchange = lambda uplink: uplinks.append(uplink) or exchange(uplink)
        await console.enqueue(network.devices[0].dev_eui, 77, b"control")
        await rounds(network, 2)
    assert received == [(77, b"control"), None]
    sent = {
        (u.tx_info.frequency, u.tx_info.modulation.lora.spreading_factor, u.phy_payload[8]) for u in uplinks
    }
    assert sent == {(867_700_000, 9, 77)}


@in_loop
async def test_frames_take_their_fates_from_a_recording(tmp_path):
    (tmp_path / "site.csv").write_text(site_csv())
    recording = read_recording(tmp_path / "site.csv")

    async def pdr(**options):
        async with joined(8, recording=recording, **options) as (network, _):
            await rounds(network, 10)
            return network.totals().pdr

    assert await pdr(recorded_hz=[868_100_000]) > 0.75
    assert 0.25 < await pdr() < 0.6, "one of its two channels is jammed"
