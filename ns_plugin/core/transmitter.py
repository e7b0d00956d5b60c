"""What one kind of radio emits and spends in one region, worked out once."""

from functools import lru_cache

from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, airtime_s, milliwatts, radio_named
from ns_plugin.core.regions import Region

#: A LinkADRReq has four bits for the power index.
POWER_INDICES = range(16)


class Transmitter:
    def __init__(self, region: Region, radio: str, ceiling_dbm: float | None) -> None:
        self.region = region
        self.radio = radio_named(radio, region)
        #: The most that the region and the radio's profile allow, and the most that it does emit.
        self.rated_dbm = min(region.max_eirp_dbm, self.radio.max_dbm)
        self.ceiling_dbm = self.rated_dbm if ceiling_dbm is None else min(ceiling_dbm, self.rated_dbm)
        #: By power index: how far below its ceiling the radio is.
        self.backoffs_db = [max(0.0, self.ceiling_dbm - region.power_dbm(index)) for index in POWER_INDICES]
        #: By power index: how far below its rating it is asked to be, in whole dB.
        self.asked_db = [max(0, round(self.rated_dbm - region.power_dbm(index))) for index in POWER_INDICES]
        #: The last index of the region that the radio can go down to.
        floor_dbm = self.radio.transmit_ma[0][0]
        self.last_index = min(region.max_power_index, int((region.max_eirp_dbm - floor_dbm) // 2))
        self.copy_mj = lru_cache(maxsize=1024)(self._copy_mj)
        self.battery_mj = lru_cache(maxsize=64)(self._battery_mj)

    def _copy_mj(self, dr: int, power: int, payload_size: int) -> tuple[float, float]:
        """The radiated and the battery energy of one transmission."""
        seconds = airtime_s(self.region.sfs[dr], payload_size + FRAME_OVERHEAD_BYTES)
        dbm = self.ceiling_dbm - self.backoffs_db[power]
        return milliwatts(dbm) * seconds, self.radio.transmit_mj(dbm, seconds)

    def _battery_mj(self, payload_size: int) -> list[list[float]]:
        """The battery energy of one transmission, by data rate and power index."""
        drs = range(len(self.region.sfs))
        return [[self._copy_mj(dr, power, payload_size)[1] for power in POWER_INDICES] for dr in drs]


transmitter = lru_cache(maxsize=256)(Transmitter)
