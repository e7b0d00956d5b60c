"""The radio channel: who stands where, what each link loses, and which packets survive."""

import math
from collections.abc import Callable, Sequence
from itertools import chain, cycle
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from ns_plugin.core import Reception, Region
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.world.recording import SignalReading

REFERENCE_LOSS_DB = 128.95
CAPTURE_DB = 6.0
SNR_CEILING_DB = 12.0
#: The paper's table; its model needs this as well as the SINR floor.
SENSITIVITY_DBM = {7: -123, 8: -126, 9: -129, 10: -132, 11: -133, 12: -136}
_NEPERS_PER_DB = math.log(10) / 10

Floats = NDArray[np.float64]
Spread = Annotated[float, Meta(ge=0, le=50)]


class Physics(Struct, frozen=True, kw_only=True):
    """The site, its path loss and its fading. The fields are scenario keys: see docs/judge/simulator.md."""

    #: `paper` adds the sensitivity table, and reports exact readings. `recorded` is `RecordedAir`.
    model: Literal["field", "paper", "recorded"] = "field"
    gateways: Annotated[int, Meta(ge=1, le=64)] = 1
    radius_m: Annotated[float, Meta(ge=1, le=1e6)] = 2000.0
    path_loss_exponent: Annotated[float, Meta(ge=0, le=8)] = 2.32
    shadowing_db: Spread = 0.0
    channel_spread_db: Spread = 0.0
    #: Drawn per packet and gateway, Gaussian in dB; `rayleigh` adds a Rayleigh fade to it.
    fading_db: Spread = 0.0
    rayleigh: bool = False
    #: Per device and gateway, drifting with this time constant; see `Air.drift`.
    slow_fading_db: Spread = 0.0
    slow_fading_hours: Annotated[float, Meta(ge=0.01, le=1e5)] = 6.0
    noise_dbm: Annotated[float, Meta(ge=-174, le=0)] = -117.0
    noise_jitter_db: Spread = 1.0
    #: How gateways keep to EU868's limits: by the hour's total, or by a pause after each downlink.
    duty_cycle: Literal["hourly", "off-time"] = "hourly"
    #: Loss at 1,000 m for each channel, or empty for the reference loss on all.
    channel_loss_db: tuple[Annotated[float, Meta(ge=0, le=300)], ...] = ()


class Packet(Struct):
    """One transmission. `channel` is -1 on a frequency that no gateway listens to."""

    device: int
    start: float
    end: float
    frequency_hz: int
    channel: int
    sf: int
    #: Signal strength at each gateway.
    dbm: list[float]
    #: The SF and strengths of every packet that overlaps this one on its channel.
    rivals: list[tuple[int, list[float]]]
    #: In the `recorded` model, which has no use for the two above: what the gateway reports, if anything.
    reading: SignalReading | None = None


def gateway_channels(region: Region) -> tuple[int, ...]:
    """What gateways listen to: EU868's usual eight, a fixed plan's first sub-band, else the defaults."""
    if region.name == "EU868":
        return region.default_channels_hz + tuple(range(867_100_000, 868_000_000, 200_000))
    return region.default_channels_hz[:8]


def stream(draw: Callable[[int], NDArray[np.generic]]) -> Callable[[], float]:
    """An endless supply of `draw(n)`'s numbers, one per call, far cheaper than drawing them singly."""
    return chain.from_iterable(draw(n).tolist() for n in cycle([4096])).__next__


def scatter(rng: np.random.Generator, count: int, radius_m: float) -> NDArray[np.complex128]:
    """Points uniform in a disc, as x + iy."""
    distance = radius_m * np.sqrt(rng.random(count))
    return np.asarray(distance * np.exp(2j * np.pi * rng.random(count)), np.complex128)


class Air:
    """The links of `devices` devices, numbered from 0. The same seed gives the same places and links.

    To change the world in mid-run, alter `positions`, `channel_loss_db`, `extra_loss_db` or
    `shadowing_db` and call `refresh`; `noise_dbm` and `offline` take effect at once.
    """

    def __init__(
        self,
        physics: Physics,
        devices: int,
        channels_hz: Sequence[int],
        seed: int = 1,
        gateway_ids: Sequence[str] = (),
    ) -> None:
        count = physics.gateways
        self.physics = physics
        self.channels_hz = tuple(channels_hz)
        self.gateway_ids = tuple(gateway_ids) or tuple(f"{g + 1:016x}" for g in range(count))
        ground, self._drift_rng, fades, noise = np.random.default_rng([seed, 0]).spawn(4)
        self.positions = scatter(ground, devices, physics.radius_m)
        ring = physics.radius_m / 2 if count > 1 else 0.0
        self.gateway_positions = ring * np.exp(2j * np.pi * np.arange(count) / count)
        #: By device and gateway.
        self.shadowing_db = ground.normal(0, physics.shadowing_db, (devices, count))
        self._spread_db = ground.normal(0, physics.channel_spread_db, (devices, len(channels_hz), count))
        self._slow_db = self._drift_rng.normal(0, physics.slow_fading_db, (devices, count))
        #: By device: an obstacle, a closed lid.
        self.extra_loss_db = np.zeros(devices)
        self.channel_loss_db = list(physics.channel_loss_db or [REFERENCE_LOSS_DB] * len(channels_hz))
        #: By channel, at the gateways. A jammer raises it.
        self.noise_dbm = [physics.noise_dbm] * len(channels_hz)
        #: Gateways that neither hear nor send.
        self.offline: set[int] = set()
        #: By gateway: the (start, end) of its recent and planned transmissions, which deafen it.
        self.talking: list[list[tuple[float, float]]] = [[] for _ in range(count)]
        self._exact = physics.model == "paper"
        self._channel_of = {hz: i for i, hz in enumerate(channels_hz)}
        self._on_air: list[list[Packet]] = [[] for _ in channels_hz]
        self._fade = stream(lambda n: self._draw_fades(fades, n))
        self._jitter = stream(lambda n: noise.normal(0, physics.noise_jitter_db, n))
        self.refresh()

    def _draw_fades(self, rng: np.random.Generator, n: int) -> Floats:
        gain = rng.normal(0, self.physics.fading_db, n)
        return gain + 10 * np.log10(rng.exponential(1, n)) if self.physics.rayleigh else gain

    def refresh(self) -> None:
        """Work out `loss_db[device][channel][gateway]` again."""
        distance = np.maximum(np.abs(self.positions[:, None] - self.gateway_positions), 1.0)
        link = 10 * self.physics.path_loss_exponent * np.log10(distance / 1000)
        link += self.shadowing_db + self._slow_db + self.extra_loss_db[:, None]
        loss = link[:, None, :] + np.array(self.channel_loss_db)[:, None] + self._spread_db
        self.loss_array_db: Floats = loss
        self.loss_db: list[list[list[float]]] = loss.tolist()

    def drift(self, seconds: float) -> None:
        """Let slow fading (a Gauss-Markov process) run on for `seconds`, and `refresh`."""
        kept = math.exp(-seconds / (3600 * self.physics.slow_fading_hours))
        fresh = self._drift_rng.normal(0, self.physics.slow_fading_db, self._slow_db.shape)
        self._slow_db = kept * self._slow_db + math.sqrt(1 - kept * kept) * fresh
        self.refresh()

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
        """Put a packet on the air, in order of `start`. A `repeat` is another copy of the last frame."""
        channel = self._channel_of.get(frequency_hz, -1)
        if channel < 0:
            return Packet(device, start, start + airtime, frequency_hz, -1, sf, [], [])
        fade = self._fade
        strengths = []
        for loss in self.loss_db[device][channel]:
            strengths.append(dbm - loss + fade())
        packet = Packet(device, start, start + airtime, frequency_hz, channel, sf, strengths, [])
        on_air = [packet]
        for other in self._on_air[channel]:
            if other.end > start:
                other.rivals.append((sf, strengths))
                packet.rivals.append((other.sf, other.dbm))
                on_air.append(other)
        self._on_air[channel] = on_air
        return packet

    def snr(self, packet: Packet, gateway: int) -> float | None:
        """The true SINR at which a gateway decodes the packet, or None if it does not."""
        signal, sf = packet.dbm[gateway], packet.sf
        if self._exact and signal < SENSITIVITY_DBM[sf]:
            return None
        noise = self.noise_dbm[packet.channel] + self._jitter()
        if packet.rivals:
            power = math.exp(noise * _NEPERS_PER_DB)
            for other_sf, strengths in packet.rivals:
                if other_sf != sf:
                    power += math.exp(strengths[gateway] * _NEPERS_PER_DB)
                elif signal - strengths[gateway] < CAPTURE_DB:
                    return None
            noise = math.log(power) / _NEPERS_PER_DB
        if signal - noise < SNR_FLOOR_DB[sf] or gateway in self.offline:
            return None
        talking = self.talking[gateway]
        if talking and self._deaf(talking, packet):
            return None
        return signal - noise

    @staticmethod
    def _deaf(talking: list[tuple[float, float]], packet: Packet) -> bool:
        if talking[0][1] < packet.end - 30:  # Longer than any packet.
            del talking[0]
        for start, end in talking:  # noqa: SIM110 - any() costs more here
            if start < packet.end and end > packet.start:
                return True
        return False

    def receive(self, packet: Packet) -> tuple[Reception, ...]:
        """What the gateways report, once every packet that starts before this one ends has been sent.

        As from real gateways, the SNR comes in quarters of a dB and saturates, and the RSSI is a whole
        number that includes the noise. The paper's model reports both exactly.
        """
        heard: tuple[Reception, ...] = ()
        for gateway, rssi in enumerate(packet.dbm):
            snr = self.snr(packet, gateway)
            if snr is None:
                continue
            if not self._exact:
                rssi = (rssi + 10 * math.log10(1 + math.exp(-snr * _NEPERS_PER_DB)) + 0.5) // 1
                if snr > SNR_CEILING_DB - 2:
                    snr = min(snr, SNR_CEILING_DB + self._jitter() / 2)
                snr = (4 * snr + 0.5) // 1 / 4
            heard += (Reception(self.gateway_ids[gateway], rssi, snr),)
        return heard

    def reaches_device(self, packet: Packet, gateway: int, sf: int, dbm: float, bandwidth_hz: int) -> bool:
        """Whether the sender of `packet` decodes a downlink: the same link, with a fade of its own."""
        noise = self.physics.noise_dbm + 10 * math.log10(bandwidth_hz / 125_000) + self._jitter()
        signal = dbm - self.loss_db[packet.device][packet.channel][gateway] + self._fade()
        return signal - noise >= SNR_FLOOR_DB[sf]
