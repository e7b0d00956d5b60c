"""An operator's limits, and loss that no setting cures, as the commands and /metrics show them."""

import random

import pytest

from ns_plugin.control.explain import STATUS_REASONS
from ns_plugin.core.radio import SUPPLY_VOLTS
from ns_plugin.core.state import Status
from ns_plugin.world.air import Physics
from tests.control.rig import operated
from tests.support.aio import in_loop, until
from tests.support.records import edit
from tests.support.service import caught_up, send


def test_every_status_is_explained():
    assert STATUS_REASONS.keys() == set(Status) - {Status.STEERING}


@in_loop
async def test_device_gives_the_years_charge_and_the_limit_that_binds(cdlora, redis_server):
    options = {"algorithm": "cdlora", "period_s": 600}
    async with operated(cdlora, redis_server, 4, Physics(radius_m=1500, fading_db=3), **options) as site:
        free, wide, thrifty, observed = site.euis
        for dev_eui, tags in {
            wide: {"cdlora.margin_db": "35"},
            thrifty: {"cdlora.battery_mah_per_year": "1", "cdlora.target_pdr": "0.999"},
            observed: {"cdlora.mode": "observe"},
        }.items():
            await site.console.edit_device(dev_eui, tags=tags)
        await site.play(40)
        listed = {device["dev_eui"]: device for device in (await cdlora.json("devices"))["devices"]}
        limits = ["target_pdr", "margin_db", "battery_mah_per_year", ""]
        assert [listed[dev_eui]["binding_limit"] for dev_eui in site.euis] == limits
        assert "Bound by     margin_db (35 dB)" in await cdlora.text("device", wide)
        assert "at this setting, of a budget of 1\n" in await cdlora.text("device", thrifty)
        assert "Bound by" not in await cdlora.text("device", observed)

        mah = (await cdlora.json("device", free))["device"]["battery_mah_per_year"]
        assert f"Battery      {mah:.1f} mAh a year" in await cdlora.text("device", free)
        mac = site.network.devices[0].mac
        before = mac.battery_mj
        await site.play(4)
        frames_a_year = 365.25 * 86_400 / 600
        assert mah == pytest.approx(
            (mac.battery_mj - before) / 4 * frames_a_year / SUPPLY_VOLTS / 3600, rel=0.1
        )


@in_loop
async def test_a_backhaul_that_drops_frames_is_named_in_status_device_and_metrics(cdlora, redis_server):
    async with operated(cdlora, redis_server, 2, algorithm="cdlora", period_s=600) as site:
        (lossy, _), gateways, chance, dropped = (
            site.network.devices,
            site.network.gateways,
            random.Random(1),
            {},
        )
        receive = gateways._receive

        def drop_some(packet, phy):
            """A quarter of one device's frames, with all their copies."""
            is_lossy = int.from_bytes(phy[1:5], "little") == lossy.dev_addr
            return (
                [] if is_lossy and dropped.setdefault(phy, chance.random() < 0.25) else receive(packet, phy)
            )

        gateways._receive = drop_some
        for _ in range(50):
            await site.play(5)
            if (await site.service.store.record(lossy.dev_eui)).device.status is Status.INCURABLE_LOSS:
                break
        reply = await cdlora.json("device", lossy.dev_eui)
        assert reply["device"]["status"] == "incurable_loss" and "backhaul" in reply["reason"]
        assert 0.1 < reply["incurable_loss"] <= reply["unexplained_loss"] < 0.4
        assert f"Unexplained  {reply['unexplained_loss']:.1%}" in await cdlora.text("device", lossy.dev_eui)
        assert (await cdlora.json("status"))["statuses"] == {"incurable_loss": 1, "steering": 1}
        text = await cdlora.text("status")
        assert "2 of 2 devices steered" in text and "no setting cures the loss of 1 device" in text
        await until(lambda: site.service.total("incurable_loss_devices") == 1)
        assert site.service.total("device_unexplained_loss", dev_eui=lossy.dev_eui) > 0.1


@in_loop
async def test_a_frame_counter_that_stops_is_not_blamed_on_the_frame_log(cdlora, redis_server):
    async with operated(cdlora, redis_server, 1, algorithm="cdlora", period_s=600) as site:
        (device,), service = site.network.devices, site.service
        await edit(site.server, "device", device.dev_eui, skip_fcnt_check=True)
        await site.play(12)
        for number in range(13, 19):
            device.mac.f_cnt -= 1
            await site.network.round()
            await until(lambda number=number: service.total("frames_total", result="received") == number)
        assert (await cdlora.json("device", device.dev_eui))["device"]["status"] == "counter_stuck"


@in_loop
async def test_counters_that_were_never_sent_are_counted_apart_from_losses(cdlora, redis_server):
    async with operated(cdlora, redis_server, 1, algorithm="cdlora", period_s=600) as site:
        (device,), service = site.network.devices, site.service

        async def skip_some(rounds):
            for number in range(rounds):
                device.mac.f_cnt += number % 3 == 1
                await caught_up(service, await send(site.network))
            return service.total("skipped_counters_total"), service.total("frames_total", result="lost")

        skipped, lost = await skip_some(60)
        assert await skip_some(30) == (skipped + 10, lost)
