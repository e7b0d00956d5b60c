"""The service, a stand-in for ChirpStack, and one copy of the same network for each mode."""

import asyncio
import contextlib
import functools
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from chirpstack_api import api
from pydantic import SecretStr

from ns_plugin.app import Service
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.core import Mode, active_mode
from ns_plugin.service.settings import Settings
from ns_plugin.store.codec import RECORDS
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.device import Firmware, Message
from ns_plugin.virtual.network import Network, Site, Totals
from ns_plugin.virtual.plans import EU868
from ns_plugin.virtual.sdk import SdkFirmware
from ns_plugin.virtual.standin import StandIn
from ns_plugin.world.air import Physics

#: The site and fading of the simulator's `campus` scenario.
GROUND = Physics(gateways=3, radius_m=3000, shadowing_db=6, fading_db=3, channel_spread_db=2.5)
PERIOD_S = 600.0
PAYLOAD_BYTES = 20
#: A wait is given up after this many polls, each at least `POLL_S` long. Polls are counted
#: and not seconds, so that a suspended process or a starved machine is not taken for a fault.
POLL_S, MOST_POLLS = 0.002, 30_000


class Stalled(Exception):
    """The service stopped keeping up for good."""


class Layout(NamedTuple):
    """The devices in each copy of the network, its seed, and the service's addresses."""

    devices: int
    seed: int
    listen: str = "127.0.0.1:0"
    control_listen: str = "127.0.0.1:0"


class Stage:
    """A running demo: the service, and one copy of the network for each mode.

    The copy in mode `observe` runs on ChirpStack's default ADR. Copies do not hear each other.
    Only the copies that learn on the device run the node SDK. The rest are unmodified devices, until an
    operator switches one to a mode that needs the SDK.
    """

    def __init__(self, layout: Layout, server: StandIn, service: Service) -> None:
        self.layout, self.service, self._server = layout, service, server
        self.networks = {mode: self._copy(number, mode) for number, mode in enumerate(Mode, 1)}
        #: Each copy's totals before the first round, and after each.
        self.history = {mode: [Totals()] for mode in Mode}
        self._running: asyncio.Task[None] | None = None

    @property
    def rounds(self) -> int:
        return len(self.history[Mode.OBSERVE]) - 1

    def _copy(self, number: int, mode: Mode) -> Network:
        message = Message(bytes(PAYLOAD_BYTES))
        return Network(
            EU868,
            self._server,
            self.layout.devices,
            GROUND,
            seed=self.layout.seed,
            number=number,
            period_s=PERIOD_S,
            firmware=lambda _: SdkFirmware(message, mode) if mode.on_device else Firmware(message),
        )

    async def start(self) -> None:
        async with Console(self._server.server, self._server.api_key) as console:
            sites = await asyncio.gather(
                *(
                    network.provision(console, "default")
                    if mode is Mode.OBSERVE
                    else network.provision(console, PLUGIN_ID, {"cdlora.mode": mode})
                    for mode, network in self.networks.items()
                )
            )
            await asyncio.gather(*map(functools.partial(self._name, console), self.networks, sites))
        self._running = asyncio.create_task(self.service.run())
        await self._until(self._all_followed)

    async def _name(self, console: Console, mode: Mode, site: Site) -> None:
        """Name each copy's application and devices after it, so that the console tells them apart."""
        copy = "stock" if mode is Mode.OBSERVE else mode.value
        found = await console.applications.Get(api.GetApplicationRequest(id=site.application_id))
        found.application.name = f"{copy.capitalize()} copy"
        await console.applications.Update(api.UpdateApplicationRequest(application=found.application))
        for number, member in enumerate(self.networks[mode].devices, 1):
            device = await console.device(member.dev_eui)
            device.name = f"{copy}-{number:02}"
            await console.devices.Update(api.UpdateDeviceRequest(device=device))

    async def stop(self) -> None:
        if self._running is not None and not self._running.done():
            self.service.stop()
            await self._running

    async def round(self) -> None:
        """One uplink from each device. As on a real network, the service is done long before the next."""
        for network in self.networks.values():
            if not self.rounds:
                await network.join()
            await network.round()
        for mode, network in self.networks.items():
            self.history[mode].append(network.totals())
        await self._until(self._caught_up)
        await self._install_sdk()

    async def _install_sdk(self) -> None:
        """Give the SDK to each device whose tags now ask for it, as a firmware update would."""
        assert self.service.replica is not None
        context = self.service.replica.context
        devices = (device for network in self.networks.values() for device in network.devices)
        plain = [device for device in devices if not isinstance(device.firmware, SdkFirmware)]
        stored = await context.store.shards[0].records([device.dev_eui for device in plain])
        for device, raw in zip(plain, stored, strict=True):
            if raw and context.rules.of(RECORDS.decode(raw)).options.mode.on_device:
                device.firmware = SdkFirmware(device.firmware.message)
                device.firmware.joined(device)

    async def modes(self) -> dict[str, int]:
        """Devices by the mode that the service has in force for them."""
        assert self.service.replica is not None
        context, found = self.service.replica.context, dict.fromkeys(Mode, 0)
        async for _, record in context.store.records():
            found[active_mode(record.device, context.rules.of(record).options)] += 1
        return {mode.value: devices for mode, devices in found.items()}

    async def _all_followed(self) -> bool:
        devices = (device for network in self.networks.values() for device in network.devices)
        return not self.service.fault and all(self._server.followed(device.dev_eui) for device in devices)

    async def _caught_up(self) -> bool:
        assert self.service.replica is not None
        runner = self.service.replica.runners.get(0)
        if runner is None or runner.worker is None or runner.fault:
            return False
        counts = runner.worker.totals.items()
        received = sum(total for key, total in counts if key[0] == "frames" and key[-1] == "received")
        delivered = sum(totals[-1].delivered for totals in self.history.values())
        try:
            return received >= delivered and not await runner.shard.unsent_count()
        except REDIS_ERRORS:
            return False

    async def _until(self, condition: Callable[[], Awaitable[bool]]) -> None:
        assert self._running is not None
        for _ in range(MOST_POLLS):
            if self._running.done():
                self._running.result()
                break
            if await condition():
                return
            await asyncio.sleep(POLL_S)
        raise Stalled(self.service.fault or "it no longer counts the uplinks")


@contextlib.asynccontextmanager
async def open_stage(layout: Layout) -> AsyncIterator[Stage]:
    with tempfile.TemporaryDirectory(prefix="cdlora-demo-") as folder:
        async with StandIn() as server:
            stage = Stage(layout, server, Service(_settings(layout, server, Path(folder))))
            try:
                await stage.start()
                yield stage
            finally:
                await stage.stop()


def _settings(layout: Layout, server: StandIn, folder: Path) -> Settings:
    """The defaults. `CDLORA_*` variables are not read, as they may name a live network and its Redis."""
    return Settings.model_construct(
        server=server.server,
        api_key=SecretStr(server.api_key),
        data_dir=folder,
        listen=layout.listen,
        control_listen=layout.control_listen,
        census_s=1.0,
        poll_s=0.005,
        takeover_s=86_400.0,
    )
