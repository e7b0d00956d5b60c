"""The service and its commands leave firmware updates, applications and other tenants alone."""

import random

import pytest

from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.options import Mode
from ns_plugin.core.state import Status
from ns_plugin.virtual.gateway import PacketOutcome
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.sdk import SdkFirmware
from ns_plugin.world.air import Physics
from tests.control.conftest import cdlora  # noqa: F401
from tests.support.aio import in_loop, until
from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.fleet import CLEAR, frames, open_fleet
from tests.support.records import TS004_V2, add_global_profile, edit, set_ts004_count, ts004_count
from tests.support.service import play, running

OPT_IN = {"cdlora.allow_ts004_reset": "true"}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    with ChirpStack(tmp_path_factory.mktemp("real"), {"monitoring": LONG_STREAMS}) as chirpstack:
        yield chirpstack


@pytest.fixture(params=["standin", "real"])
def either(request):
    return request.getfixturevalue("real") if request.param == "real" else None


def serving(fleet, redis_server):
    own = {"source": "redis", "tenant_id": fleet.site.tenant_id.upper().replace("-", ""), "discovery_s": 0.1}
    return running(fleet.server, redis_server.url, **own)


async def statuses(service, fleet):
    return [record.device.status for record in await service.records(fleet.euis)]


@in_loop
async def test_nothing_writes_to_a_ts004_v2_device_until_a_tag_allows_it(either, redis_server, cdlora):  # noqa: F811
    async with open_fleet(either, devices=2) as fleet:
        server, (fresh, written_before) = fleet.server, fleet.euis
        await fleet.console.edit_device(written_before, variables={VARIABLE: "v1 0 0 1 1"})
        await edit(server, "profile", fleet.site.profile_id, **TS004_V2)
        for dev_eui in fleet.euis:
            set_ts004_count(server, dev_eui, 3)
        async with serving(fleet, redis_server) as service:
            cdlora.aim_at(service)
            await fleet.join()
            await play(fleet, service, 3)
            assert [ts004_count(server, dev_eui) for dev_eui in fleet.euis] == [3, 3]
            assert await statuses(service, fleet) == ["ts004_protected"] * 2
            assert "cdlora.allow_ts004_reset" in (await cdlora.json("device", fresh))["reason"]
            for flags in ((), ("--dry-run",)):
                assert "TS004" in await cdlora.refusal("mode", "observe", "--device", fresh, *flags)
            assert "2 only observed" in await cdlora.text("mode", "centralized", "--all", "--dry-run")
            await cdlora.text("reset", "--all")
            await until(lambda: service.total("state_resets_total", reason="operator") == 2)
            await play(fleet, service, 1)
            for flags in (("--dry-run",), ()):
                report = await cdlora.json("uninstall", *flags)
                assert "device" not in [change["kind"] for change in report["changes"]]
                assert any(written_before in line and "TS004" in line for line in report["warnings"])
            assert [ts004_count(server, dev_eui) for dev_eui in fleet.euis] == [3, 3]

            await edit(server, "application", fleet.site.application_id, tags=OPT_IN)
            await cdlora.text("uninstall")
            assert VARIABLE not in (await fleet.console.device(written_before)).variables
            await edit(server, "profile", fleet.site.profile_id, adr_algorithm_id="cdlora")
            await cdlora.text("resume")
            await service.replica.context.profiles.refresh()
            await play(fleet, service, 3)
            assert await statuses(service, fleet) == [Status.STEERING] * 2


def lose_two_in_five(fleet):
    """From now on that share of transmissions is lost, whatever their setting."""
    carry, chance = fleet.gateways.carry, random.Random(1)

    async def lossy(packets, phys):
        return [
            PacketOutcome(False) if chance.random() < 0.4 else (await carry([packet], [phy]))[0]
            for packet, phy in zip(packets, phys, strict=True)
        ]

    fleet.gateways.carry = lossy


@in_loop
async def test_no_repeats_under_skip_fcnt_check_unless_a_tag_asks(redis_server):
    """All four links are so poor that repeats pay. The last gains the flag while it is repeating."""
    poor = Physics(radius_m=30, fading_db=6)
    async with open_fleet(devices=4, physics=poor, tags={"cdlora.target_pdr": "0.99"}) as fleet:
        plain, skipping, asking, later = fleet.devices
        await edit(fleet.server, "device", skipping.dev_eui, skip_fcnt_check=True)
        await edit(
            fleet.server, "device", asking.dev_eui, skip_fcnt_check=True, tags={"cdlora.max_nb_trans": "3"}
        )
        async with serving(fleet, redis_server) as service:
            await fleet.join()
            await play(fleet, service, 3)
            lose_two_in_five(fleet)
            await play(fleet, service, 60)
            most = [max(request.setting.nb_trans for request in device.requests) for device in fleet.devices]
            assert [copies > 1 for copies in most] == [True, False, True, True]
            assert later.mac.setting.nb_trans > 1
            await edit(fleet.server, "device", later.dev_eui, skip_fcnt_check=True)
            await play(fleet, service, 40)
            assert (later.mac.setting.nb_trans, plain.mac.setting.nb_trans > 1) == (1, True)


@in_loop
async def test_a_device_that_steers_itself_is_told_not_to_repeat_under_skip_fcnt_check(redis_server):
    """It starts in its firmware's mode, so it never has a variable. The last gains the flag later."""
    options = {
        "tags": {"cdlora.mode": "distributed", "cdlora.target_pdr": "0.99"},
        "firmware": lambda _: SdkFirmware(mode=Mode.DISTRIBUTED),
    }
    async with open_fleet(devices=3, physics=Physics(radius_m=30, fading_db=6), **options) as fleet:
        _, skipping, later = fleet.devices
        await edit(fleet.server, "device", skipping.dev_eui, skip_fcnt_check=True)

        async def repeating(rounds):
            most = [1] * len(fleet.devices)
            for _ in range(rounds):
                await play(fleet, service, 1)
                most = list(map(max, most, (device.mac.setting.nb_trans for device in fleet.devices)))
            return [copies > 1 for copies in most]

        async with serving(fleet, redis_server) as service:
            await fleet.join()
            await play(fleet, service, 10)
            lose_two_in_five(fleet)
            assert await repeating(100) == [True, False, True]
            await edit(fleet.server, "device", later.dev_eui, skip_fcnt_check=True)
            await play(fleet, service, 60)
            assert await repeating(20) == [True, False, False]


@in_loop
async def test_another_tenants_devices_on_a_global_profile_leave_no_trace(either, redis_server):
    async with open_fleet(either, devices=2, number=2) as fleet:
        others = Network(EU868, fleet.backhaul, 2, CLEAR, number=3)
        await others.provision(fleet.console)
        shared = await add_global_profile(fleet.server, fleet.console, fleet.site.tenant_id, EU868)
        for device in (*fleet.devices, *others.devices):
            await edit(fleet.server, "device", device.dev_eui, device_profile_id=shared)
        async with serving(fleet, redis_server) as service:
            for network in (others, fleet):
                await network.join()
            for _ in range(3):
                await others.round()
                await play(fleet, service, 1)
            await until(lambda: frames(service) == {"received": 6})
            assert sorted([dev_eui async for dev_eui, _ in service.store.records()]) == fleet.euis
            assert {s.labels["gateway"] for s in service.samples("channel_uplinks_total")} == {
                *fleet.air.gateway_ids
            }
        for device in others.devices:
            assert not (await fleet.console.device(device.dev_eui)).variables
