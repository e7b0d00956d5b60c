"""How ChirpStack runs a plugin and keeps its ADR books: the facts that the service is built on."""

import asyncio

import pytest

from ns_plugin.core.events import Answer, Setting
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.plans import EU868, US915
from ns_plugin.world.air import Physics
from ns_plugin.world.device import Quirks
from tests.support.aio import in_loop
from tests.support.bench import open_bench

both_plans = pytest.mark.parametrize("plan", [EU868, US915], ids=lambda plan: plan.region.name)


async def probe(bench, expression, uplinks=1):
    await bench.console.edit_device(bench.dev_eui, variables={"answer": expression})
    return await bench.send(uplinks)


@in_loop
async def test_a_plugin_sees_variables_has_no_io_and_changes_nothing_if_it_throws(server):
    async with open_bench(server, algorithm="probe") as bench:
        assert await probe(bench, "[3, 2, 1]") == [Setting(3, 2, 1)]
        assert await probe(bench, "throw new Error('broken')", 2) == []
        present = "['std', 'os', 'fetch', 'require'].filter((name) => name in globalThis).length"
        assert await probe(bench, f"[4, {present}, 1]") == [Setting(4, 0, 1)]


@in_loop
async def test_a_plugin_keeps_nothing_between_uplinks(real):
    async with open_bench(real, algorithm="probe") as bench:
        assert await probe(bench, "[calls, 0, 1]", 3) == [Setting(1, 0, 1)]


@both_plans
@in_loop
async def test_a_decision_on_uplink_n_is_sent_once_after_the_next_and_used_from_the_one_after(server, plan):
    async with open_bench(server, plan) as bench:
        await bench.direct(None)
        assert await bench.send(5) == []
        await bench.direct(Setting(2, 3, 1))
        await bench.send(4)
        assert bench.device.requests == [(5, Setting(2, 3, 1))]
        assert bench.device.mac.setting == Setting(2, 3, 1)
        assert bench.device.mac.channels_hz == plan.channels_hz, "the mask is the region's"


@in_loop
async def test_stock_adr_returns_when_the_lease_ends(server):
    async with open_bench(server) as bench:
        await bench.direct(None, until=2)
        await bench.send(4)
        assert [(f_cnt, setting.dr) for f_cnt, setting in bench.device.requests] == [(3, 5)]


@in_loop
async def test_a_rate_change_that_it_did_not_command_resets_its_power_index(server):
    async with open_bench(server, algorithm="probe") as bench:
        await probe(bench, "[4, 5, 1]", 2)
        show_power = "[req.dr, req.txPowerIndex, req.txPowerIndex + 2]"
        assert await probe(bench, show_power, 2) == [Setting(4, 5, 7)]
        bench.device.mac.setting = Setting(3, 5, 1)
        assert await bench.send() == [Setting(3, 0, 2)]


@in_loop
async def test_two_refusals_in_a_row_end_adr_until_the_next_join(server):
    picky = Quirks(refused_powers=frozenset({3}))
    async with open_bench(server, algorithm="probe", quirks=lambda _: picky) as bench:
        assert len(await probe(bench, "[2, 3, 1]", 4)) == 2
        assert bench.device.answers == [Answer(power=False)] * 2
        assert await probe(bench, "[2, 1, 1]", 2) == []
        bench.device.reboot()
        await bench.network.join()
        assert await bench.send() == [Setting(2, 1, 1)]


@in_loop
async def test_in_eu868_an_adr_ack_request_crowds_out_link_adr_req_for_two_downlinks(server):
    async with open_bench(server, algorithm="probe") as bench:
        bench.fall_silent()
        assert await probe(bench, "[3, 1, 1]", 2) == []
        assert await bench.send(2) == [Setting(3, 1, 1)]
        assert bench.device.mac.channels_hz == EU868.channels_hz


@in_loop
async def test_in_us915_an_adr_ack_request_draws_a_link_adr_req_that_nobody_asked_for(server):
    async with open_bench(server, US915) as bench:
        await bench.direct(None)
        bench.fall_silent()
        assert await bench.send(3) == [Setting(0, 0, 1)]


@both_plans
@in_loop
async def test_a_link_check_gets_the_whole_decibels_above_the_floor_of_its_rate(server, plan):
    asking = Firmware(Message(confirmed=True, link_check=True))
    async with open_bench(server, plan, firmware=lambda _: asking) as bench:
        await bench.direct(None)
        exchange, sf7 = bench.exchange, plan.region.max_dr

        def at_snr(uplink):
            uplink.rx_info.snr = snr
            return exchange(uplink)

        bench.exchange = at_snr
        for dr, snr, margin_db in ((sf7, 5.25, 12), (sf7 - 3, -4.25, 10), (sf7, -9, 0)):
            bench.device.mac.setting = Setting(dr, 0, 1)
            await bench.send()
            assert bench.device.link_margin_db == margin_db, snr


async def requests_in_rough_weather(server, plan, algorithm):
    """Each device's LinkADRReq, among fades, lost downlinks, odd devices, and links that worsen."""
    physics = Physics(radius_m=2500, shadowing_db=4, fading_db=3, rayleigh=True)
    odd = [
        Quirks(refused_powers=frozenset({2, 3})),
        Quirks(never_answers=True),
        Quirks(adr=False),
        Quirks(max_dbm=8),
    ]
    options = {"algorithm": algorithm, "downlink_loss": 0.1, "quirks": dict(enumerate(odd)).get}
    async with open_bench(server, plan, 12, physics, **options) as bench:
        await bench.send(25)
        bench.network.air.extra_loss_db += 8
        bench.network.air.refresh()
        await bench.send(45)
        return [device.requests for device in bench.network.devices]


@both_plans
@in_loop
async def test_stock_adr_the_idle_plugin_and_the_model_decide_alike(real, twin, plan):
    model = await requests_in_rough_weather(twin, plan, "default")
    stock, plugin = await asyncio.gather(
        requests_in_rough_weather(real, plan, "default"), requests_in_rough_weather(real, plan, "cdlora")
    )
    assert plugin == stock
    assert model == stock
    settings = [setting for requests in stock for _, setting in requests]
    assert len(set(settings)) > 10
    assert max(setting.nb_trans for setting in settings) > 1
