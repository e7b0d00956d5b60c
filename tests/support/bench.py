"""A few virtual devices on the stand-in or a real ChirpStack, one exact step at a time."""

import asyncio
import contextlib
import itertools

from chirpstack_api import api, stream
from redis.asyncio import Redis

from ns_plugin.core.directive import VARIABLE, Directive
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from ns_plugin.world.air import Physics
from tests.support.aio import until

#: Every packet arrives, at any setting.
NEARBY = Physics(radius_m=30, noise_jitter_db=0)
FAR_FUTURE = 9_999_999_999
_numbers = itertools.count(1)


class Bench:
    """Uplinks are confirmed, so each has a downlink to wait for, and no step depends on timing."""

    def __init__(self, server, console, backhaul, redis):
        self.server, self.console, self.redis = server, console, redis
        self._backhaul = backhaul

    async def populate(self, plan, devices, physics, algorithm, tags, options):
        options = {"firmware": lambda _: Firmware(Message(confirmed=True))} | options
        self.network = Network(plan, self, devices, physics, number=next(_numbers), **options)
        self.site = await self.network.provision(self.console, algorithm, tags)
        self.device = self.network.devices[0]
        self.dev_eui = self.device.dev_eui
        await self.network.join()

    async def exchange(self, *uplinks):
        """ChirpStack saves the session again after a downlink is sent; its frame log shows when."""
        downlink = await self._backhaul.exchange(*uplinks)

        async def logged():
            entries = await self.redis.xrevrange(self.frame_stream, count=100)
            logs = (stream.DownlinkFrameLog.FromString(e[b"down"]) for _, e in entries if b"down" in e)
            return any(log.downlink_id == downlink.downlink_id for log in logs)

        if downlink:
            await until(logged)
        return downlink

    @property
    def frame_stream(self):
        prefix = getattr(self.server, "config", {}).get("redis", {}).get("key_prefix", "")
        return prefix + "device:stream:frame"

    def is_before(self, minor):
        """Whether the server is older than release 4.`minor`."""
        return self.server.minor is not None and self.server.minor < minor

    async def send(self, count=1):
        """Send uplinks; return the settings that their LinkADRReq asked of the first device."""
        before = len(self.device.requests)
        for _ in range(count):
            await self.network.round()
        return [request.setting for request in self.device.requests[before:]]

    async def direct(self, setting, until=1000):
        """Ask the plugin for `setting` after the next uplink, or with None to hold the device."""
        directive = Directive(setting, 0, self.device.mac.f_cnt, until, FAR_FUTURE)
        await self.console.edit_device(self.dev_eui, variables={VARIABLE: directive.encode()})

    def fall_silent(self):
        """Make the next uplink carry ADRACKReq, as after 64 without a downlink."""
        for _ in range(64):
            self.device.mac.new_frame(0)

    def follow(self, method):
        """The first device's `StreamDeviceEvents` or `StreamDeviceFrames`."""
        request = getattr(api, method + "Request")(dev_eui=self.dev_eui)
        return getattr(self.console.internal, method)(request)


async def take(call, count):
    """The next `count` items of a gRPC stream."""
    return [await asyncio.wait_for(call.read(), 60) for _ in range(count)]


@contextlib.asynccontextmanager
async def open_bench(
    server, plan=EU868, devices=1, physics=NEARBY, *, algorithm="cdlora", tags=None, **options
):
    """`server` is a running `ChirpStack`, or a function that makes a `StandIn` with a Redis."""
    async with contextlib.AsyncExitStack() as stack:
        if callable(server):
            server = await stack.enter_async_context(server())
        backhaul = server
        if not isinstance(server, StandIn):
            backhaul = await stack.enter_async_context(server.backhaul(plan, window_s=0.05))
        console = await stack.enter_async_context(Console(server.server, server.api_key))
        bench = Bench(
            server, console, backhaul, await stack.enter_async_context(Redis.from_url(server.redis_url))
        )
        await bench.populate(plan, devices, physics, algorithm, tags, options)
        yield bench
