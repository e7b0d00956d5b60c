"""Downlinks: which gateway answers, in which receive window, and whether the device hears it."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from ns_plugin.core import Reception, Region
from ns_plugin.core.radio import airtime_s
from ns_plugin.world.air import Air, Packet

#: Duty cycle is measured over an hour (ETSI EN 300 220).
DUTY_WINDOW_S = 3600.0


class Sent(NamedTuple):
    """A downlink that went on the air."""

    gateway: str
    start: float
    airtime_s: float
    #: 1 or 2.
    window: int
    heard: bool


class _HourlyBand:
    """One gateway's allowance in one sub-band, which it may spend in a burst."""

    def __init__(self, duty: float) -> None:
        self._left_s = duty * DUTY_WINDOW_S
        self._spent: deque[tuple[float, float]] = deque()

    def take(self, start: float, airtime: float) -> bool:
        while self._spent and self._spent[0][0] < start - DUTY_WINDOW_S:
            self._left_s += self._spent.popleft()[1]
        if airtime > self._left_s:
            return False
        self._left_s -= airtime
        self._spent.append((start, airtime))
        return True


class _OffTimeBand:
    """The stricter reading: at 1%, each frame is followed by 99 times its length of silence."""

    def __init__(self, duty: float) -> None:
        self._duty, self._free_at = duty, 0.0

    def take(self, start: float, airtime: float) -> bool:
        if start < self._free_at:
            return False
        self._free_at = start + airtime / self._duty
        return True


class Gateways:
    """The transmitters of an `Air`'s gateways. Each sends one frame at a time, and is deaf meanwhile.

    Powers in EU868 and US915 are ChirpStack's defaults. Only EU868's duty cycle is modelled: 1% in
    each of the two uplink sub-bands and 10% on the RX2 frequency.
    """

    def __init__(self, air: Air, region: Region) -> None:
        self._air = air
        self._index = {name: g for g, name in enumerate(air.gateway_ids)}
        limited = region.name == "EU868"
        duties = (0.01, 0.01, 0.1) if limited else (1.0, 1.0, 1.0)
        band = _OffTimeBand if limited and air.physics.duty_cycle == "off-time" else _HourlyBand
        self._bands = [[band(duty) for duty in duties] for _ in air.gateway_ids]
        self._bandwidth_hz = region.rx1_bandwidth_hz
        wide = self._bandwidth_hz > 125_000
        self._dbm = (16.0, 29.0) if limited else (21.0, 21.0) if wide else (region.max_eirp_dbm,) * 2

    def send(self, packet: Packet, receptions: Sequence[Reception], size: int) -> Sent | None:
        """Answer `packet` with `size` PHY bytes from the gateway that heard it best; None if it cannot."""
        name = max(receptions, key=lambda reception: (reception.snr, reception.rssi)).gateway
        return self.send_from(name, packet, size)

    def send_from(self, name: str, packet: Packet, size: int) -> Sent | None:
        """The same from a given gateway: in RX1 if it is free and within its duty cycle, else in RX2."""
        air, gateway = self._air, self._index[name]
        if gateway in air.offline:
            return None
        talking = air.talking[gateway]
        for window, sf, band in ((1, packet.sf, int(packet.frequency_hz >= 868_000_000)), (2, 12, 2)):
            start = packet.end + window
            airtime = airtime_s(sf, size, self._bandwidth_hz, crc=False)
            end = start + airtime
            if any(a < end and b > start for a, b in talking):
                continue
            if self._bands[gateway][band].take(start, airtime):
                talking.append((start, end))
                heard = air.reaches_device(packet, gateway, sf, self._dbm[window - 1], self._bandwidth_hz)
                return Sent(name, start, airtime, window, heard)
        return None
