"""Both SDKs and the real service, on a real ChirpStack or its stand-in."""

import contextlib
import functools

import pytest
from chirpstack_api import api, integration

from node_sdk import frames
from ns_plugin.chirpstack.client import Client
from ns_plugin.core.options import Mode, Options
from ns_plugin.core.sdk.standing import standing
from ns_plugin.core.sdk.state import MODES
from ns_plugin.service import outbox
from ns_plugin.store.shard import Reallocate
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.sdk import SdkFirmware
from ns_plugin.world.air import Physics
from tests.sdk.console import RemoteNode, build, open_c_console
from tests.support.aio import in_loop, until
from tests.support.fleet import open_fleet
from tests.support.service import play, running

GROUND = Physics(radius_m=600, fading_db=1.5, channel_spread_db=3)
PORT = frames.DEFAULT_PORT
MOST_ROUNDS = 250


class Listener(Firmware):
    """An unmodified device that keeps every downlink with a port."""

    def __init__(self, message):
        super().__init__(message)
        self.received = []

    def sent(self, device, downlink):
        self.received += [downlink] if downlink and downlink.f_port else []


class Trial:
    """Devices 0 and 1 run the Python SDK, 2 and 3 the C SDK, and the rest are unmodified."""

    def __init__(self, fleet, service):
        self.fleet, self.service, self.with_sdk = fleet, service, fleet.devices[:4]
        self.mode = Mode.CENTRALIZED

    async def standings(self):
        records = await self.service.records(self.fleet.euis)
        return [standing(record.device, Options(mode=self.mode)) for record in records]

    async def play_until(self, condition):
        for _ in range(MOST_ROUNDS):
            await play(self.fleet, self.service, 1)
            for device in self.fleet.devices:
                waiting = [
                    item for item in await self.fleet.console.queue(device.dev_eui) if item.f_port == PORT
                ]
                assert len(waiting) <= (device in self.with_sdk)
            if condition(await self.standings()):
                return
        pytest.fail(f"still false after {MOST_ROUNDS} rounds: {await self.standings()}")

    async def switch(self, mode):
        """Set the application's tag, and wait until each device that runs the SDK has confirmed it."""
        applications, self.mode = self.fleet.console.applications, mode
        reply = await applications.Get(api.GetApplicationRequest(id=self.fleet.site.application_id))
        reply.application.tags["cdlora.mode"] = mode
        await applications.Update(api.UpdateApplicationRequest(application=reply.application))
        assert all(each.pending for each in (await self.standings())[:4])
        await self.play_until(lambda standings: not any(each.pending for each in standings))
        assert {device.firmware.node.status.mode for device in self.with_sdk} == {MODES.index(mode)}

    async def assert_on_assigned_channels(self):
        """By the frequencies in ChirpStack's own log of events."""
        await self.play_until(lambda standings: all(each.channels_hz for each in standings[:4]))
        assigned = {
            d.dev_eui: each.channels_hz
            for d, each in zip(self.with_sdk, await self.standings(), strict=False)
        }
        [(start, _)] = await self.fleet.streams.xrevrange("device:stream:event", count=1)
        await play(self.fleet, self.service, 6)
        entries = await self.fleet.streams.xrange("device:stream:event", b"(" + start)
        uplinks = [integration.UplinkEvent.FromString(entry[b"up"]) for _, entry in entries if b"up" in entry]
        ours = [uplink for uplink in uplinks if uplink.device_info.dev_eui in assigned]
        assert len(ours) >= 16 and {len(channels) for channels in assigned.values()} == {3}
        assert all(uplink.tx_info.frequency in assigned[uplink.device_info.dev_eui] for uplink in ours)


@in_loop
async def test_both_sdks_go_through_every_mode_by_tag(chirpstack, redis_server, tmp_path_factory):
    binary = build(tmp_path_factory.getbasetemp())
    async with contextlib.AsyncExitStack() as stack:
        in_c = [functools.partial(RemoteNode, console=open_c_console(binary, stack)) for _ in range(2)]
        firmware = [
            *(SdkFirmware() for _ in range(2)),
            *(SdkFirmware(make_node=make_node) for make_node in in_c),
            Listener(Message()),
            Listener(Message(b"\x18" + bytes(10), PORT)),
        ]
        options = {"downlink_loss": 0.2, "firmware": firmware.__getitem__}
        fleet = await stack.enter_async_context(open_fleet(chirpstack, len(firmware), GROUND, **options))
        # Three switches within a hundred uplinks are more than the default budget is meant for.
        settings = {"source": "redis", "command_burst": 40, "gateway_duty": 0.5}
        service = await stack.enter_async_context(running(chirpstack, redis_server.url, **settings))
        await fleet.join()
        addresses, trial = [device.dev_addr for device in fleet.devices], Trial(fleet, service)
        await play(fleet, service, 2)

        await trial.assert_on_assigned_channels()
        await trial.switch(Mode.HYBRID)
        await trial.assert_on_assigned_channels()
        assert all("needs the node SDK" in each.problem for each in (await trial.standings())[4:])
        assert not any(device.mac.adr for device in trial.with_sdk)
        await trial.switch(Mode.DISTRIBUTED)
        await trial.play_until(lambda _: service.total("control_frames_total", kind="feedback") >= 8)
        assert not any(each.channels_hz for each in await trial.standings())
        await trial.switch(Mode.CENTRALIZED)
        await trial.assert_on_assigned_channels()

        assert all(device.mac.adr for device in fleet.devices)
        assert [device.dev_addr for device in fleet.devices] == addresses
        assert [each.received for each in firmware] == [[]] * len(firmware)
        assert [each.sdk for each in await trial.standings()] == [True] * 4 + [False] * 2
        assert service.total("payload_bits_total") == fleet.totals().delivered_bits


@in_loop
async def test_an_operators_request_starts_a_survey(redis_server):
    options = {"tags": {"cdlora.mode": "hybrid"}, "firmware": lambda _: SdkFirmware(mode=Mode.HYBRID)}
    async with (
        open_fleet(None, 1, **options) as fleet,
        running(fleet.server, redis_server.url, source="redis") as service,
    ):
        await fleet.join()
        await play(fleet, service, 45)

        async def stored():
            return (await service.records(fleet.euis))[0].device.sdk

        async def asked():
            return (await stored()).survey_due

        assert (await stored()).held.channel_mask and not await asked()
        await service.store.shards[0].request(Reallocate(survey=True))
        await until(asked)
        await play(fleet, service, 6)
        assert (await stored()).sweep is not None


@pytest.mark.parametrize("real", [False, True], ids=["standin", "real"])
@in_loop
async def test_one_frame_waits_and_the_applications_queue_is_untouched(request, real):
    first, second = (frames.Command(seq, frames.HYBRID).encode() for seq in (1, 2))
    async with (
        open_fleet(request.getfixturevalue("chirpstack") if real else None, 1) as fleet,
        Client(fleet.server.server, fleet.server.api_key) as client,
    ):
        [dev_eui] = fleet.euis
        await fleet.join()
        await fleet.console.enqueue(dev_eui, 1, b"open the valve", confirmed=True)
        await fleet.console.enqueue(dev_eui, PORT, b"not ours")
        theirs = await fleet.console.queue(dev_eui)
        assert await outbox.enqueue(client, dev_eui, PORT, first)
        # The same write again, as after a crash, and then a newer one.
        assert not await outbox.enqueue(client, dev_eui, PORT, first)
        assert not await outbox.enqueue(client, dev_eui, PORT, second)
        *others, ours = await fleet.console.queue(dev_eui)
        assert others == theirs and (ours.f_port, ours.data, ours.confirmed) == (PORT, first, False)
