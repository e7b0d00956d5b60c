"""Cached calls agree with those that read every record, and never wait for a large fleet."""

import asyncio
import itertools
import random
import threading

import pytest
from msgspec import structs

from ns_plugin.control import snapshot
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.state import Status
from ns_plugin.errors import InputError
from tests.support.servers import wait_for


def add_devices(demo, numbers):
    chance = random.Random(1)

    def vary(record):
        record.origin = structs.replace(record.origin, name=chance.choice(["Straße", "STRASSE 7", "ab", ""]))
        record.device.status = chance.choice([*Status])
        record.device.totals.recent_pdr = chance.choice([1.0, chance.random()])
        record.device.time -= chance.choice([0, 86_400])

    demo.rewrite({f"{number:016x}": (chance.choice(demo.euis), vary) for number in numbers})


def test_cached_lists_cells_and_trials_are_the_exact_ones(demo, visitor):
    visitor.change("/mode", mode="centralized", application="Stock copy", percent="50")
    demo.play(5)
    add_devices(demo, range(2 * snapshot.SLICE + 7))
    cells = demo.call("GetCaasi", pb.GetCaasiRequest()).cells
    assert demo.call("GetCaasi", pb.GetCaasiRequest(cached=True)).cells == cells
    assert demo.call("GetCaasi", pb.GetCaasiRequest(cached=True, gateways=[cells[1].gateway])).cells == [
        cells[1]
    ]
    trials = demo.call("ListTrials", pb.ListTrialsRequest()).trials
    assert trials and demo.call("GetOverview", pb.GetOverviewRequest()).trials == trials
    profile = demo.call("GetDevice", pb.GetDeviceRequest(dev_eui=demo.euis[0])).device.profile_id
    filters = [
        *[{}] * 4,
        *({"search": text} for text in ("strasse", "AB", "00:1", " ")),
        *({"status": word} for word in ("silent", "Locked-Out")),
        {"mode": "observe"},
        {"profile": profile},
        {"gateway": cells[0].gateway.upper()},
        {"application": "hybrid copy", "search": "7"},
    ]
    for wanted, order in zip(filters, itertools.cycle(pb.ListDevicesRequest.Order.values())):
        exact = demo.call("ListDevices", pb.ListDevicesRequest(filter=wanted, order=order, page_size=200))
        request = pb.ListDevicesRequest(filter=wanted, order=order, page_size=40, cached=True, skip=1)
        cached = demo.call("ListDevices", request)
        assert cached.total == exact.total > 1 and cached.devices == exact.devices[1:41], wanted
    for mixed in ({"skip": 1}, {"cached": True, "page_token": "a"}):
        with pytest.raises(InputError, match="paged by skip"):
            demo.call("ListDevices", pb.ListDevicesRequest(**mixed))


def test_no_page_waits_for_a_pass_over_a_large_fleet(demo, visitor, monkeypatch):
    demo.play(1)
    monkeypatch.setattr(snapshot, "SMALL_FLEET", 20)
    monkeypatch.setattr(snapshot, "BUSY_REST", 1e9)
    add_devices(demo, range(30))
    may_end, passes, take = threading.Event(), [], snapshot.take_snapshot

    async def held(*arguments):
        passes.append(taken := await take(*arguments))
        while not may_end.is_set():
            await asyncio.sleep(0.01)
        return taken

    monkeypatch.setattr(snapshot, "take_snapshot", held)
    assert "Reading the fleet" in visitor.get("/").text
    assert visitor.get(f"/devices/{demo.euis[0]}").status == 200
    demo.play(1)  # Steering goes on.
    may_end.set()
    wait_for(lambda: "38 devices" in visitor.get("/").text)

    may_end.clear()
    add_devices(demo, range(30, 40))
    assert "38 devices" in visitor.get("/devices").text and len(passes) == 1
    visitor.change("/pause")  # which outdates every device's mode
    assert "38 devices" in visitor.get("/").text
    may_end.set()
    wait_for(lambda: "48 devices" in visitor.get("/").text)
    assert len(passes) == 2
