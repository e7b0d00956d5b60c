"""A network on stock ADR with the service beside it, and the command line to operate it."""

import asyncio
import contextlib
import json

from chirpstack_api import api

from ns_plugin.virtual.console import Console
from ns_plugin.virtual.network import Network
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.standin import StandIn
from tests.support import cli
from tests.support.bench import NEARBY
from tests.support.service import play, running

APPLICATION, PROFILE = "Virtual fleet", "EU868 default"


class Shell:
    """The command in a thread, so that the service in this event loop can answer it."""

    def __init__(self, monkeypatch):
        self._monkeypatch = monkeypatch

    def aim_at(self, service):
        self._monkeypatch.setenv("CDLORA_CONTROL", f"127.0.0.1:{service.control_port}")

    async def __call__(self, *arguments):
        return await asyncio.to_thread(cli.cdlora, *arguments)

    async def text(self, *arguments):
        result = await self(*arguments)
        assert result.code == 0, result
        return result.out

    async def json(self, *arguments):
        return json.loads(await self.text(*arguments, "--json"))

    async def refusal(self, *arguments):
        return await asyncio.to_thread(cli.refusal, *arguments)


class ServedSite:
    def __init__(self, server, console, network, ids):
        self.server, self.console, self.network, self.ids = server, console, network, ids
        self.euis = [device.dev_eui for device in network.devices]
        self.access = ("--server", server.server, "--api-key", server.api_key)

    async def play(self, rounds):
        await play(self.network, self.service, rounds)

    async def application(self):
        request = api.GetApplicationRequest(id=self.ids.application_id)
        return (await self.console.applications.Get(request)).application

    async def profile(self):
        request = api.GetDeviceProfileRequest(id=self.ids.profile_id)
        return (await self.console.profiles.Get(request)).device_profile

    async def records(self):
        """All that ChirpStack holds and that we could have changed."""
        devices = [await self.console.device(dev_eui) for dev_eui in self.euis]
        return [await self.application(), await self.profile(), *devices]

    async def with_variable(self):
        return {eui for eui in self.euis if "cdlora" in (await self.console.device(eui)).variables}


@contextlib.asynccontextmanager
async def open_site(server, devices, physics=NEARBY, *, algorithm="default", tags=None, **options):
    """`server` is a running `ChirpStack` or `StandIn`. The devices have not joined."""
    async with contextlib.AsyncExitStack() as stack:
        backhaul = server
        if not isinstance(server, StandIn):
            backhaul = await stack.enter_async_context(server.backhaul(EU868, window_s=0.3))
        console = await stack.enter_async_context(Console(server.server, server.api_key))
        network = Network(EU868, backhaul, devices, physics, **options)
        yield ServedSite(server, console, network, await network.provision(console, algorithm, tags))


@contextlib.asynccontextmanager
async def operated(
    cdlora, redis_server, devices=4, physics=NEARBY, *, settings=None, plugins=None, **options
):
    """A joined network on the stand-in, with `cdlora` aimed at its service."""
    settings = {"source": "redis", "poll_s": 0.02} | (settings or {})
    async with (
        StandIn(redis_url=redis_server.url, plugins=plugins) as server,
        open_site(server, devices, physics, **options) as site,
        running(server, redis_server.url, **settings) as site.service,
    ):
        cdlora.aim_at(site.service)
        await site.network.join()
        yield site
