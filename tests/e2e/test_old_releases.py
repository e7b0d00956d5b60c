"""Where an older ChirpStack differs in what it would send."""

import pytest

from ns_plugin.core.state import CommandState, Status
from ns_plugin.virtual.plans import US915
from ns_plugin.virtual.standin.config import ServerConfig
from tests.support.aio import in_loop
from tests.support.bench import NEARBY
from tests.support.fleet import open_fleet
from tests.support.service import play, running


@pytest.mark.parametrize("release", [15, 16, "real"])
@in_loop
async def test_in_us915_no_power_is_asked_for_that_chirpstack_would_not_send(release, request, redis_server):
    real = request.getfixturevalue("chirpstack") if release == "real" else None
    minor = real.minor if real else release
    async with (
        open_fleet(real, 2, NEARBY, US915, config=ServerConfig(minor), period_s=3600) as fleet,
        running(fleet.server, redis_server.url, source="redis") as service,
    ):
        await fleet.join()
        await play(fleet, service, 60)
        for device, record in zip(fleet.devices, await service.records(fleet.euis), strict=True):
            last = record.device.commands[-1]
            assert (record.device.status, last.state) == (Status.STEERING, CommandState.ACKNOWLEDGED)
            assert last.setting == device.mac.setting
            assert last.setting.power == 10 if minor < 16 else last.setting.power > 10


@in_loop
async def test_the_bandit_gets_its_further_arms_after_an_upgrade(redis_server):
    async with open_fleet(None, 1, NEARBY, US915, config=ServerConfig(15)) as fleet:
        await fleet.join()
        for minor, arms in ((15, 11), (16, 15)):
            fleet.server.minor = minor
            await fleet.server.stop()
            await fleet.server.start()
            async with running(fleet.server, redis_server.url, source="redis", policy="cucb") as service:
                await play(fleet, service, 6)
                (record,) = await service.records(fleet.euis)
                assert len(record.device.bandit.power_counts) == arms
                assert not service.total("state_resets_total")
