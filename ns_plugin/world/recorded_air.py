"""The `recorded` radio model. docs/judge/simulator.md lists its assumptions."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ns_plugin.core import Reception
from ns_plugin.errors import InputError
from ns_plugin.world.air import Air, Packet, Physics, stream
from ns_plugin.world.device import EndDevice
from ns_plugin.world.recording import Recording, SignalReading, Trace


class RecordedAir(Air):
    """One gateway, at which each transmission has the fate and readings of a real one.

    Device i follows the recording's device i, starting again from the first when they run out. The
    recording begins at time `start`, and loops. It already holds the site's interference, so simulated
    packets do not collide. Of the changes that `Air` allows in mid-run, only `offline` has an effect.
    Where a network server fixes `channels_hz`, `recorded_hz` are dealt out to them in turn.
    """

    def __init__(
        self,
        recording: Recording,
        devices: int,
        channels_hz: Sequence[int],
        sfs: Sequence[int],
        seed: int = 1,
        gateway_ids: Sequence[str] = (),
        *,
        physics: Physics | None = None,
        start: float = 0.0,
        recorded_hz: Sequence[int] = (),
    ) -> None:
        super().__init__(physics or Physics(), devices, channels_hz, seed, gateway_ids)
        self._recorded_hz = tuple(recorded_hz or channels_hz)
        if gap := recording.missing(sfs, self._recorded_hz):
            raise InputError(f"{gap}: record every SF of the region, or leave the channel out")
        if len(self._recorded_hz) > len(channels_hz) or self.physics.gateways > 1:
            raise InputError(f"this recording needs one gateway, and at most {len(channels_hz)} channels")
        self.recording = recording
        self._start = start
        self._lowest_dbm = recording.lowest_dbm(sfs, self._recorded_hz)
        self._uniform = stream(np.random.default_rng([seed, 2]).random)
        self._downlink_hz = [recording.best_channel_hz(d, sfs) for d in range(len(recording.devices))]
        #: By device, then frequency: the real transmissions that its current frame has already taken.
        self._used: list[dict[int, list[int]]] = [{} for _ in range(devices)]

    def limit_powers(self, devices: Iterable[EndDevice]) -> None:
        """Make devices that are asked for less than the lowest recorded power emit it, and pay for it."""
        for device in devices:
            if device.powers_dbm[0] < self._lowest_dbm:
                raise InputError(
                    f"the recording goes no lower than {self._lowest_dbm:g} dBm, but devices emit at most "
                    f"{device.powers_dbm[0]:g}: record a lower power, or choose another radio"
                )
            device.powers_dbm = [max(dbm, self._lowest_dbm) for dbm in device.powers_dbm]

    def _pick(self, trace: Trace, time: float, used: Sequence[int] = ()) -> int:
        pair = trace.neighbours((time - self._start) % self.recording.duration_s, used)
        return pair[self._uniform() < 0.5]

    def send(
        self,
        device: int,
        start: float,
        frequency_hz: int,
        sf: int,
        dbm: float,
        airtime: float,
        repeat: bool = False,
    ) -> Packet:
        channel = self._channel_of.get(frequency_hz, -1)
        packet = Packet(device, start, start + airtime, frequency_hz, channel, sf, [], [])
        if not repeat:
            self._used[device].clear()
        if channel >= 0:
            recorded_hz = self._recorded_hz[channel % len(self._recorded_hz)]
            trace = self.recording.trace(device % len(self.recording.devices), sf, dbm, recorded_hz)
            used = self._used[device].setdefault(recorded_hz, [])
            used.append(self._pick(trace, start, used))
            packet.reading = self.recording.reading(trace, used[-1], dbm)
        return packet

    def _reading(self, packet: Packet) -> SignalReading | None:
        return None if self.offline else packet.reading

    def snr(self, packet: Packet, gateway: int) -> float | None:
        reading = self._reading(packet)
        return reading.snr if reading else None

    def receive(self, packet: Packet) -> tuple[Reception, ...]:
        talking = self.talking[0]
        while talking and talking[0][1] < packet.start:
            del talking[0]
        reading = self._reading(packet)
        return (Reception(self.gateway_ids[0], *reading),) if reading else ()

    def reaches_device(self, packet: Packet, gateway: int, sf: int, dbm: float, bandwidth_hz: int) -> bool:
        """A downlink fares as a full-power uplink at its SF did on the device's best channel.

        The path is the same both ways, but interference at the gateway says nothing of the device's end.
        """
        device = packet.device % len(self.recording.devices)
        trace = self.recording.trace(device, sf, math.inf, self._downlink_hz[device])
        return trace.readings[self._pick(trace, packet.end)] is not None
