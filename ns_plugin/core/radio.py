"""LoRa airtime, demodulation floors, and what a transmission costs the battery."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ns_plugin.core.regions import Region

#: The lowest SNR in dB at which each spreading factor is decoded.
SNR_FLOOR_DB = {5: -2.5, 6: -5.0, 7: -7.5, 8: -10.0, 9: -12.5, 10: -15.0, 11: -17.5, 12: -20.0}
#: MHDR, FHDR without FOpts, FPort and MIC.
FRAME_OVERHEAD_BYTES = 13
SUPPLY_VOLTS = 3.3
#: Time spent in the two receive windows after a transmission that draws no downlink.
LISTEN_S = 0.05


@lru_cache(maxsize=8192)
def airtime_s(
    sf: int, size: int, bandwidth_hz: int = 125_000, *, crc: bool = True, optimise: bool = True
) -> float:
    """Time on air of `size` PHY bytes at coding rate 4/5, with an explicit header.

    Downlinks have no `crc`. LoRaWAN turns low-data-rate optimisation on for symbols over 16 ms;
    the paper's model does not `optimise`.
    """
    symbol_s = (1 << sf) / bandwidth_hz
    bits_per_block = 4 * (sf - 2 * (optimise and symbol_s > 0.016))
    blocks = max(math.ceil((8 * size - 4 * sf + 28 + 16 * crc) / bits_per_block), 0)
    return (12.25 + 8 + 5 * blocks) * symbol_s


def milliwatts(dbm: float) -> float:
    return math.pow(10, dbm / 10)


@dataclass(frozen=True, eq=False)
class Radio:
    """A transceiver's supply current, as (dBm, mA) points in rising order."""

    name: str
    transmit_ma: tuple[tuple[float, float], ...]
    listen_ma: float

    @property
    def max_dbm(self) -> float:
        return self.transmit_ma[-1][0]

    def listen_mj(self, seconds: float) -> float:
        return SUPPLY_VOLTS * self.listen_ma * seconds

    def transmit_mj(self, dbm: float, seconds: float) -> float:
        """Battery energy of one transmission and the receive windows after it."""
        return _supply_mw(self, dbm) * seconds + self.listen_mj(LISTEN_S)


@lru_cache(maxsize=1024)
def _supply_mw(radio: Radio, dbm: float) -> float:
    powers, currents = zip(*radio.transmit_ma, strict=True)
    return SUPPLY_VOLTS * float(np.interp(dbm, powers, currents))


# The SX126x currents are those of Semtech's LoRa Basics Modem (ral_sx126x_bsp.c).
RADIOS: dict[str, Radio] = {
    radio.name: radio
    for radio in (
        Radio("generic", ((2, 24), (4, 24), (6, 25), (8, 25), (10, 31), (12, 34), (14, 44)), 11),
        Radio("sx1261", ((2, 11.4), (6, 14.7), (10, 18.5), (14, 25.5)), 4.6),
        Radio(
            "sx1262", ((2, 46.2), (6, 57), (10, 70.5), (14, 89.3), (17, 95.4), (20, 103.8), (22, 117.9)), 4.6
        ),
    )
}
#: Not for operators: its battery pays for what it radiates and nothing else, which is the paper's energy.
RADIATED = Radio("radiated", tuple((dbm, milliwatts(dbm) / SUPPLY_VOLTS) for dbm in range(2, 15, 2)), 0.0)


def radio_named(name: str, region: Region) -> Radio:
    """With no name, the region's usual one."""
    return RADIATED if name == RADIATED.name else RADIOS[name] if name else default_radio(region)


def default_radio(region: Region) -> Radio:
    """A high-power radio where the region allows high power, else one that tops out at 14 dBm."""
    return RADIOS["sx1262" if region.max_eirp_dbm > 16 else "generic"]


def megahertz(frequencies_hz: Iterable[int]) -> str:
    """Such as `867.1, 867.3 and 868.5 MHz`."""
    *most, last = [f"{hz / 1e6:.7g}" for hz in sorted(frequencies_hz)] or ["no"]
    return f"{', '.join(most)} and {last} MHz" if most else f"{last} MHz"
