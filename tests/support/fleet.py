"""A provisioned fleet on the stand-in or a real ChirpStack, and what must hold of it after any fault."""

import contextlib

from redis.asyncio import Redis

from ns_plugin.core.options import Options
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from ns_plugin.world.air import Physics
from tests.support.servers import RedisServer

#: Near enough that no frame is lost, so that any loss that is counted is the service's mistake.
CLEAR = Physics(radius_m=250, fading_db=1)
#: What stock ADR sends a device on its way down from the slowest rate and full power.
STOCK_REQUESTS = 4


class ServedFleet(Network):
    """Has `.server`, `.backhaul`, `.console`, `.site`, and `.streams`, a client of ChirpStack's Redis."""

    @property
    def euis(self):
        return [device.dev_eui for device in self.devices]

    async def assert_unharmed(self, services=1):
        """No device was commanded in a storm, and each is still heard."""
        budget = Options()
        for device in self.devices:
            allowed = budget.command_burst + device.mac.frames * budget.commands_per_100 / 100
            assert len(device.requests) <= services * allowed + STOCK_REQUESTS
        before = [device.delivered for device in self.devices]
        for _ in range(2):
            await self.round()
        assert all(device.delivered > was for device, was in zip(self.devices, before, strict=True))


@contextlib.asynccontextmanager
async def open_fleet(
    chirpstack=None, devices=8, physics=CLEAR, plan=EU868, *, tags=None, window_s=0.4, config=None, **options
):
    """Without a real `chirpstack`, on a stand-in with a Redis of its own. The devices have not joined."""
    async with contextlib.AsyncExitStack() as stack:
        if chirpstack is None:
            url = stack.enter_context(RedisServer()).url
            server = backhaul = await stack.enter_async_context(StandIn(redis_url=url, config=config))
        else:
            server, backhaul = (
                chirpstack,
                await stack.enter_async_context(chirpstack.backhaul(plan, window_s=window_s)),
            )
        fleet = ServedFleet(plan, backhaul, devices, physics, **options)
        fleet.server, fleet.backhaul = server, backhaul
        fleet.console = await stack.enter_async_context(Console(server.server, server.api_key))
        fleet.streams = await stack.enter_async_context(Redis.from_url(server.redis_url))
        fleet.site = await fleet.provision(fleet.console, tags=tags)
        yield fleet


def frames(service):
    """The service's count of frames, by result, without the zeros."""
    results = {sample.labels["result"] for sample in service.samples("frames_total") if sample.value}
    return {result: service.total("frames_total", result=result) for result in results}
