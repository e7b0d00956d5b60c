"""Two jammed channels on a real ChirpStack: named, dropped, and brought back. -s shows the figures."""

import asyncio

import pytest
from chirpstack_api import api

from ns_plugin.chirpstack import region_edit
from ns_plugin.virtual.plans import EU868, US915
from ns_plugin.world.air import Physics
from ns_plugin.world.device import ADR_ACK_LIMIT
from tests.channels.rig import WithRegionFiles
from tests.support.aio import in_loop, until
from tests.support.chirpstack import LONG_STREAMS
from tests.support.fleet import open_fleet
from tests.support.service import play, running, send

DEVICES = 20
GROUND = Physics(radius_m=1200, shadowing_db=2, fading_db=2)


@pytest.fixture
def chirpstack(tmp_path):
    with WithRegionFiles(tmp_path, {"monitoring": LONG_STREAMS}) as server:
        yield server


def hopped(network):
    return {frozenset(device.mac.channels_hz) for device in network.devices}


async def play_until(network, service, channels_hz, most=25):
    """The rounds after which every device hops over just these channels."""
    for rounds in range(most):
        if hopped(network) == {frozenset(channels_hz)}:
            return rounds
        await play(network, service, 1)
    raise AssertionError(hopped(network))


@pytest.mark.parametrize(
    ("plan", "jammed", "noise_db", "healthy_rounds"),
    [(EU868, (1, 4), 60, 0), (EU868, (3, 5), 25, 12), (US915, (2, 5), 60, 0)],
    ids=["EU868-dead-from-the-start", "EU868-jammed-later", "US915"],
)
@in_loop
async def test_a_jam_is_named_dropped_and_undone(
    chirpstack, redis_server, cdlora, plan, jammed, noise_db, healthy_rounds
):
    folder, jammed_hz = chirpstack.config_folder, sorted(plan.channels_hz[index] for index in jammed)
    sound_hz = sorted(set(plan.channels_hz) - set(jammed_hz))
    path = folder / f"region_{plan.config_id}.toml"
    original = path.read_bytes()
    async with (
        open_fleet(
            chirpstack, DEVICES, GROUND, plan, tags={"cdlora.mode": "centralized"}, window_s=1
        ) as network,
        running(chirpstack, redis_server.url, source="redis") as service,
    ):
        cdlora.aim_at(service)

        async def advice():
            (found,) = (await cdlora.json("channels"))["plans"]
            return found

        await network.join()
        await play(network, service, healthy_rounds)
        for index in jammed:
            network.air.noise_dbm[index] += noise_db
        start = network.totals().delivered
        while [each["frequencies_hz"] for each in (await cdlora.json("status"))["weak_channels"]] != [
            jammed_hz
        ]:
            assert network.totals().delivered - start < 300
            await play(network, service, 1)
        named = network.totals().delivered - start
        assert named <= 300
        await until(lambda: service.total("dead_channel") == 2)
        await play(network, service, 10)
        assert ((await advice())["drop_hz"], (await advice())["region_config_id"]) == (
            jammed_hz,
            plan.config_id,
        )
        print(await cdlora.text("channels"), await cdlora.text("channels", "--apply", folder), sep="\n")
        assert (await advice())["applied"]["done"] == 0

        await asyncio.to_thread(chirpstack.restart)
        dropped = await play_until(network, service, sound_hz)
        await play(network, service, 14)
        print(await cdlora.text("channels"))
        applied = (await advice())["applied"]
        assert (applied["done"], applied["waiting"]) == (DEVICES, [])
        assert applied["after"]["ee_bits_per_mj"] > applied["before"]["ee_bits_per_mj"]
        assert applied["after"]["pdr"] > max(0.95, applied["before"]["pdr"])
        await until(lambda: service.total("dead_channel") == 0)
        for record in await service.records(network.euis):
            assert not record.device.link.weak_hz and sorted(record.device.survey.channels) == sound_hz

        for index in jammed:
            network.air.noise_dbm[index] -= noise_db
        print(await cdlora.text("channels", "--undo", folder))
        assert path.read_bytes() == original
        assert (await advice())["applied"]["waiting"][0]["count"] == DEVICES
        await asyncio.to_thread(chirpstack.restart)
        restored = await play_until(network, service, plan.channels_hz)
        await play(network, service, 10)
        last = await advice()
        assert (last["applied"]["done"], last["drop_hz"], last["weak"]) == (DEVICES, [], [])
        print(f"Named after {named} uplinks, dropped in {dropped} rounds, and back in {restored}")


@pytest.mark.parametrize(("remove", "downlinks"), [(False, 3), (True, 1)])
@in_loop
async def test_what_masking_and_removing_an_extra_channel_cost(chirpstack, remove, downlinks):
    drop_hz, folder = {867_300_000, 867_700_000}, chirpstack.config_folder
    sound_hz, everything = frozenset(EU868.channels_hz) - drop_hz, frozenset(EU868.channels_hz)
    async with open_fleet(chirpstack, 4, window_s=1) as network:
        await network.join()
        await send(network, 8)
        region_edit.drop_channels(region_edit.find_block(folder, "eu868", "EU868"), drop_hz, remove).write()
        await asyncio.to_thread(chirpstack.restart)
        await send(network, 10)
        assert hopped(network) == {sound_hz}

        before = network.totals().downlinks
        for device in network.devices:
            device.mac._unanswered = ADR_ACK_LIMIT
        await send(network, 6)
        assert network.totals().downlinks - before == 4 * downlinks

        # A device that does not obey is still heard on a masked channel, and not on a removed one.
        stubborn = network.devices[0]
        stubborn.mac.channels_hz = (867_300_000,)
        await send(network, 2)
        request = api.GetDeviceActivationRequest(dev_eui=stubborn.dev_eui)
        f_cnt = (await network.console.devices.GetActivation(request)).device_activation.f_cnt_up
        assert stubborn.mac.f_cnt - f_cnt == (2 if remove else 0)
        stubborn.mac.channels_hz = tuple(sound_hz)

        (edit,) = region_edit.undo_edits(folder)
        edit.write()
        await asyncio.to_thread(chirpstack.restart)
        await send(network, 6)
        assert hopped(network) == {everything if remove else sound_hz}
        for device in network.devices:
            device.mac._unanswered = ADR_ACK_LIMIT
        await send(network, 4)
        assert hopped(network) == {everything}
