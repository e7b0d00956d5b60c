"""What a region allows a device to send, at 125 kHz (LoRaWAN Regional Parameters RP002)."""

SFS = (7, 8, 9, 10, 11, 12)  # Bit 0 of an SF mask is SF7.
_OVERHEAD = 13  # MHDR, FHDR, FPort and MIC.


class RegionRules:
    """One region's limits. Build your own where national rules are stricter.

    `payloads` is the longest payload at SF7 to SF12, and 0 where the rate is forbidden; a dwell
    time limit is part of it. `duty_divisor` is 100 for a duty cycle of 1%, and 0 for none.
    """

    def __init__(
        self,
        code: int,
        payloads: tuple[int, ...],
        max_eirp_dbm: int,
        max_power_index: int,
        *,
        duty_divisor: int = 0,
        min_channels: int = 1,
        dr0_sf: int = 12,
    ) -> None:
        self.code = code
        self.payloads = payloads
        self.max_eirp_dbm = max_eirp_dbm
        self.max_power_index = max_power_index
        self.duty_divisor = duty_divisor
        self.min_channels = min_channels
        self.dr0_sf = dr0_sf

    def sfs_for(self, size: int) -> int:
        """Return the mask of the spreading factors that may carry `size` bytes."""
        return sum(1 << i for i, most in enumerate(self.payloads) if most and size <= most)

    def sf_index(self, dr: "int | None") -> int:
        """Return 0 to 5 for a data rate at SF7 to SF12, and -1 for one the SDK may not use."""
        index = -1 if dr is None else self.dr0_sf - 7 - dr
        return index if 0 <= index < len(SFS) and self.payloads[index] else -1


def airtime_ms(sf: int, size: int) -> int:
    """Return the time on air of an uplink with `size` bytes of payload and FOpts, rounded up."""
    bits_per_block = 4 * (sf - 2 if sf >= 11 else sf)
    blocks = (8 * (size + _OVERHEAD) - 4 * sf + 44 + bits_per_block - 1) // bits_per_block
    quarter_symbols = 81 + 20 * blocks
    return ((quarter_symbols << sf) + 499) // 500


_FREE = (242, 242, 115, 51, 51, 51)
_DWELL = (242, 125, 53, 11, 0, 0)  # At most 400 ms on air.

PAPER = RegionRules(0, (242,) * 6, 14, 6)  # The paper's model, for simulation: it has no rules.
EU868 = RegionRules(1, _FREE, 16, 7, duty_divisor=100)
US915 = RegionRules(2, _DWELL, 30, 14, min_channels=2, dr0_sf=10)
AU915 = RegionRules(3, _FREE, 30, 14, min_channels=2)
AU915_DWELL = RegionRules(3, _DWELL, 30, 14, min_channels=2)
AS923 = RegionRules(4, _DWELL, 16, 7, duty_divisor=100)
AS923_NO_DWELL = RegionRules(4, _FREE, 16, 7, duty_divisor=100)
IN865 = RegionRules(5, _FREE, 30, 10)
KR920 = RegionRules(6, _FREE, 14, 7)
EU433 = RegionRules(7, _FREE, 12, 5, duty_divisor=100)
RU864 = RegionRules(8, _FREE, 16, 7, duty_divisor=100)


# The name in the first release.
Region = RegionRules
