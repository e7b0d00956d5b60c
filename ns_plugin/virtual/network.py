"""A fleet of virtual devices that sends in rounds, as fast as its network server answers."""

import random
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.core.radio import airtime_s
from ns_plugin.virtual.console import Console
from ns_plugin.virtual.device import Firmware, VirtualDevice
from ns_plugin.virtual.frames import DataFrame
from ns_plugin.virtual.gateway import Backhaul, PacketOutcome, VirtualGateways
from ns_plugin.virtual.plans import Plan
from ns_plugin.world.air import Air, Physics
from ns_plugin.world.device import EndDevice, Quirks
from ns_plugin.world.recorded_air import RecordedAir
from ns_plugin.world.recording import Recording

#: Each device keeps its place in the round, give or take this share of it.
JITTER = 0.1
JOIN_ATTEMPTS = 20


class DeviceTotals(NamedTuple):
    """The devices' own counts."""

    frames: int = 0
    delivered: int = 0
    delivered_bits: int = 0
    battery_mj: float = 0.0
    radiated_mj: float = 0.0
    downlinks: int = 0
    link_adr_req: int = 0
    link_adr_ans: int = 0

    @property
    def pdr(self) -> float:
        return self.delivered / self.frames if self.frames else 0.0

    @property
    def ee_bits_per_mj(self) -> float:
        return self.delivered_bits / self.battery_mj if self.frames else 0.0

    def since(self, earlier: "DeviceTotals") -> "DeviceTotals":
        return DeviceTotals._make(now - then for now, then in zip(self, earlier, strict=True))


def totals(devices: Iterable[VirtualDevice]) -> DeviceTotals:
    rows = (
        (
            *(d.mac.frames, d.delivered, d.delivered_bits, d.mac.battery_mj, d.mac.radiated_mj),
            *(d.downlinks, len(d.requests), len(d.answers)),
        )
        for d in devices
    )
    return DeviceTotals(*map(sum, zip(*rows, strict=True)))


class Site(NamedTuple):
    """Where a fleet is registered in ChirpStack."""

    tenant_id: str
    application_id: str
    profile_id: str


class VirtualNetwork:
    """Devices, air and gateways. The same `seed` gives the same links.

    `provision`, `join`, then call `round` for each uplink. The clock `now` starts at the real time and
    gains `period_s` a round. Networks that share a server need different values of `number`, which goes
    into their EUIs. `firmware` and `quirks` are called with each device's index.

    With a `recording`, transmissions take their outcomes from it. Its channels, or those of them in
    `recorded_hz`, are dealt out in turn to the plan's, so ChirpStack needs no other configuration.
    """

    def __init__(
        self,
        plan: Plan,
        backhaul: Backhaul,
        devices: int,
        physics: Physics | None = None,
        *,
        seed: int = 1,
        number: int = 1,
        period_s: float = 600.0,
        downlink_loss: float = 0.0,
        firmware: Callable[[int], Firmware] = lambda _: Firmware(),
        quirks: Callable[[int], Quirks | None] = lambda _: None,
        recording: Recording | None = None,
        recorded_hz: Sequence[int] = (),
    ) -> None:
        physics = physics or Physics()
        self.plan = plan
        self.period_s = period_s
        self.now = time.time()
        self._random = random.Random(seed)
        gateway_ids = [f"6a{number:06x}{index + 1:08x}" for index in range(physics.gateways)]
        if recording is None:
            self.air = Air(physics, devices, plan.channels_hz, seed, gateway_ids)
        else:
            self.air = RecordedAir(
                recording,
                devices,
                plan.channels_hz,
                plan.region.sfs,
                seed,
                gateway_ids,
                physics=physics,
                start=self.now,
                recorded_hz=recorded_hz or recording.channels_hz,
            )
        self.gateways = VirtualGateways(self.air, backhaul, downlink_loss, seed)
        self.devices = [
            VirtualDevice(
                f"cd{number:06x}{index + 1:08x}",
                EndDevice(plan.region, quirks=quirks(index), uniform=self._random.random),
                firmware(index),
            )
            for index in range(devices)
        ]
        if isinstance(self.air, RecordedAir):
            self.air.limit_powers(device.mac for device in self.devices)
        self._index = {device: index for index, device in enumerate(self.devices)}
        self._phase = {device: self._random.random() for device in self.devices}

    def totals(self) -> DeviceTotals:
        return totals(self.devices)

    async def provision(
        self, console: Console, algorithm: str = PLUGIN_ID, tags: Mapping[str, str] | None = None
    ) -> Site:
        """Register the gateways and devices under a new tenant. `tags` go on the application."""
        tenant_id = await console.add_tenant()
        application_id = await console.add_application(tenant_id, "Virtual fleet", tags)
        profile_id = await console.add_profile(tenant_id, self.plan, algorithm)
        for gateway_id in self.air.gateway_ids:
            await console.add_gateway(tenant_id, gateway_id)
        for device in self.devices:
            await console.add_device(application_id, profile_id, device.dev_eui, device.app_key)
        return Site(tenant_id, application_id, profile_id)

    async def join(self) -> None:
        """Let the devices that have no session join, at the slowest rate. One out of reach gives up."""
        for _ in range(JOIN_ATTEMPTS):
            requests = {device: device.join_request() for device in self.devices if not device.joined}
            if not requests:
                return
            for device, outcome in await self._wave(
                requests, self.period_s * len(requests) / len(self.devices)
            ):
                if outcome.downlink:
                    device.accept_join(outcome.downlink)

    async def round(self, devices: Sequence[VirtualDevice] | None = None) -> None:
        """One frame, with its repeats, from each joined device, or from each of `devices`."""
        end = self.now + self.period_s
        frames = {d: d.next_frame() for d in (self.devices if devices is None else devices) if d.joined}
        share_s = self.period_s / max(1, sum(device.mac.repeats_left for device in frames))
        heard: set[VirtualDevice] = set()
        replies: dict[VirtualDevice, DataFrame | None] = {}
        repeat = False
        while wave := {device: phy for device, phy in frames.items() if device.mac.repeats_left}:
            for device, outcome in await self._wave(wave, share_s * len(wave), repeat):
                if outcome.heard:
                    heard.add(device)
                if outcome.downlink:
                    replies[device] = device.receive(outcome.downlink, outcome.airtime_s)
            repeat = True
        for device in frames:
            if device in heard:
                device.delivered += 1
                device.delivered_bits += device.message.payload_bits
            device.firmware.sent(device, replies.get(device))
        self.now = end
        if self.air.physics.slow_fading_db:
            self.air.drift(self.period_s)

    async def _wave(
        self, frames: Mapping[VirtualDevice, bytes], seconds: float, repeat: bool = False
    ) -> Iterable[tuple[VirtualDevice, PacketOutcome]]:
        """Spread one transmission of each frame over `seconds`, and wait for all the receive windows."""
        starts = {
            device: self.now + seconds * ((1 - JITTER) * self._phase[device] + JITTER * self._random.random())
            for device in frames
        }
        order = sorted(frames, key=starts.__getitem__)
        packets = [
            self.air.send(self._index[d], starts[d], *self._transmit(d, frames[d]), repeat) for d in order
        ]
        self.now += seconds
        outcomes = await self.gateways.carry(packets, [frames[device] for device in order])
        return zip(order, outcomes, strict=True)

    def _transmit(self, device: VirtualDevice, phy: bytes) -> tuple[int, int, float, float]:
        if not device.joined:
            region, sf = self.plan.region, self.plan.region.sfs[0]
            usable = [hz for hz in self.plan.channels_hz if hz in region.default_channels_hz]
            return self._random.choice(usable), sf, device.mac.powers_dbm[0], airtime_s(sf, len(phy))
        frequency_hz, sf, dbm, airtime = device.mac.transmit()
        return device.message.frequency_hz or frequency_hz, sf, dbm, airtime


#: The names in the first release.
Network = VirtualNetwork
Totals = DeviceTotals
