"""The comparison is like for like, does not depend on the machine's speed, and is worded as it fell."""

import asyncio
import io

import pytest
from rich.console import Console

from ns_plugin.core.options import Mode
from ns_plugin.demo import scores, stage, view
from ns_plugin.demo.stage import Layout, Stalled, open_stage
from ns_plugin.service import outbox
from ns_plugin.service.worker import Worker
from ns_plugin.sim.scenario import load
from ns_plugin.virtual.network import Totals
from tests.support.aio import in_loop


def delayed(function):
    async def slowly(*arguments):
        await asyncio.sleep(0.02)
        return await function(*arguments)

    return slowly


@in_loop
async def test_copies_share_their_ground_and_wait_for_a_slow_service(monkeypatch):
    monkeypatch.setattr(Worker, "apply", delayed(Worker.apply))
    monkeypatch.setattr(outbox, "write_variable", delayed(outbox.write_variable))
    async with open_stage(Layout(devices=3, seed=2)) as demo:
        store = demo.service.replica.context.store
        for _ in range(12):
            await demo.round()
            assert not await store.shards[0].unsent_count()
            for device in (device for network in demo.networks.values() for device in network.devices):
                assert (await store.record(device.dev_eui)).device.totals.received == device.delivered
        summary = await scores.summary(demo)
    grounds = [network.air.loss_db for network in demo.networks.values()]
    assert all(ground == grounds[0] for ground in grounds)
    assert summary["by_mode"]["centralized"]["link_adr_req"] > 0

    plain = Console(file=io.TextIOWrapper(io.BytesIO(), "ascii"), width=80, record=True)
    plain.print(view.introduction(demo), view.live(demo, 0.5, plain), view.closing(demo))
    assert f"{summary['stock']['pdr']:.1%}" in plain.export_text()


@in_loop
async def test_a_service_that_never_catches_up_is_reported(monkeypatch):
    async def ignore(*_):
        pass

    async with open_stage(Layout(devices=1, seed=1)) as demo:
        monkeypatch.setattr(Worker, "apply", ignore)
        monkeypatch.setattr(stage, "MOST_POLLS", 20)
        with pytest.raises(Stalled):
            await demo.round()
        assert demo.history[Mode.OBSERVE][-1].delivered


def test_the_ground_is_the_campus_scenarios():
    campus = load("campus")
    for name in stage.GROUND.__struct_fields__:
        assert getattr(stage.GROUND, name) == getattr(campus, name), name


def test_the_verdict_owns_up_to_a_loss_and_to_a_short_run():
    stock = Totals(frames=100, delivered=99, delivered_bits=1000, battery_mj=100)
    worse = Totals(frames=100, delivered=90, delivered_bits=900, battery_mj=100)
    assert "lost 10 uplinks where stock ADR lost 1, and delivered 10% less" in view.verdict(stock, worse, 100)
    assert view.verdict(worse, stock, 5).startswith("Too short")
