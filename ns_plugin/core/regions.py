"""Regional parameters (LoRaWAN RP002) for the 125 kHz LoRa uplink data rates, the only ones we steer."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

_SF12_TO_7 = (12, 11, 10, 9, 8, 7)
_PAYLOADS = (51, 51, 51, 115, 242, 242)
_DWELL_PAYLOADS = (0, 0, 11, 53, 125, 242)


@dataclass(frozen=True, eq=False)
class Region:
    """One regional plan. Tuples are indexed by data rate."""

    name: str
    max_eirp_dbm: float
    max_power_index: int
    default_channels_hz: tuple[int, ...]
    sfs: tuple[int, ...] = _SF12_TO_7
    payload_limits: tuple[int, ...] = _PAYLOADS
    #: Limits under a dwell time that a network or a revision may impose; 0 forbids the rate.
    dwell_payload_limits: tuple[int, ...] | None = None
    #: Devices start on every channel of the band, and the network narrows them to those it hears.
    fixed_plan: bool = False
    #: The fewest channels that a device may be left with.
    min_channels: int = 2
    #: The share of the time for which a device may transmit.
    duty_cycle: float = inf
    #: The further channels of ChirpStack's stock configuration, in its order.
    stock_extra_hz: tuple[int, ...] = ()
    #: The edges of the sub-bands that each have a duty cycle of their own (ETSI EN 300 220).
    sub_band_edges_hz: tuple[int, ...] = ()

    @cached_property
    def without_duty_cycle(self) -> "Region":
        return replace(self, duty_cycle=inf)

    @property
    def max_dr(self) -> int:
        return len(self.sfs) - 1

    @property
    def rx1_bandwidth_hz(self) -> int:
        return 500_000 if self.name in ("US915", "AU915") else 125_000

    def power_dbm(self, index: int) -> float:
        """The power that a TXPower index asks for. A radio may top out below it."""
        return self.max_eirp_dbm - 2 * index


def _grid(first_hz: int, count: int) -> tuple[int, ...]:
    return tuple(first_hz + 200_000 * i for i in range(count))


def _as923(name: str, first_hz: int) -> Region:
    return Region(name, 16, 7, _grid(first_hz, 2), dwell_payload_limits=_DWELL_PAYLOADS, duty_cycle=0.01)


REGIONS: dict[str, Region] = {
    region.name: region
    for region in (
        Region(
            "EU868",
            16,
            7,
            _grid(868_100_000, 3),
            duty_cycle=0.01,
            stock_extra_hz=_grid(867_100_000, 5),
            sub_band_edges_hz=(865_000_000, 868_000_000, 868_650_000, 869_300_000, 869_675_000),
        ),
        Region("US915", 30, 14, _grid(902_300_000, 64), (10, 9, 8, 7), (11, 53, 125, 242), fixed_plan=True),
        Region(
            "AU915", 30, 14, _grid(915_200_000, 64), dwell_payload_limits=_DWELL_PAYLOADS, fixed_plan=True
        ),
        _as923("AS923", 923_200_000),
        _as923("AS923_2", 921_400_000),
        _as923("AS923_3", 916_600_000),
        _as923("AS923_4", 917_300_000),
        Region("IN865", 30, 10, (865_062_500, 865_402_500, 865_985_000)),
        Region("KR920", 14, 7, _grid(922_100_000, 3)),
        # From RP002-1.0.1 on, a transmission in CN470 may last 1 s at most.
        Region(
            "CN470",
            19.15,
            7,
            _grid(470_300_000, 96),
            payload_limits=(51, 51, 51, 115, 222, 222),
            dwell_payload_limits=(0, 23, 51, 115, 222, 222),
            fixed_plan=True,
        ),
        Region("RU864", 16, 7, _grid(868_900_000, 2), duty_cycle=0.01),
        Region("EU433", 12.15, 5, _grid(433_175_000, 3), duty_cycle=0.01),
        Region("CN779", 12.15, 5, _grid(779_500_000, 3), duty_cycle=0.01),
    )
}


def region_named(name: str) -> Region | None:
    """The region behind a common name or a usual configuration id: `AS923-2`, `eu868`, `us915_1`."""
    match = re.match(r"([A-Z]{2})[-_ ]?(\d{3})(?:[-_ ](\d+))?", name.strip().upper())
    if match is None:
        return None
    band = match[1] + match[2]
    return REGIONS.get(f"{band}_{match[3]}") or REGIONS.get(band)
