"""The settings that a device may be given, and what each would deliver and cost."""

from math import inf
from typing import NamedTuple

from ns_plugin.core import guard
from ns_plugin.core.calibration import Correction
from ns_plugin.core.events import Setting
from ns_plugin.core.forecast import Forecast
from ns_plugin.core.guard import Limit
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.radio import SNR_FLOOR_DB, Radio
from ns_plugin.core.regions import Region
from ns_plugin.core.state import Device
from ns_plugin.core.transmitter import transmitter

#: Where the level rests on RSSI, which a gateway may overstate, the SNR itself must leave this margin.
SNR_MARGIN_DB = 5.0
#: A new setting has this much more than `margin_db`, so that noise in the estimate does not undo it.
SPARE_MARGIN_DB = 0.5
#: The mean of fewer intervals than this may be far too long, so repeats must fit the duty cycle many times.
FEW_INTERVALS, FEW_INTERVALS_FACTOR = 8, 4


class _Bounds(NamedTuple):
    #: Of a frame with its repeats.
    airtime_s: float
    energy_mj: float
    #: The most that a setting may need for the operator's margin, and the least that any can need.
    need_db: float
    least_need_db: float


class Arms:
    """A view of one device in its region, under the operator's options. Valid for one event."""

    __slots__ = (
        "_bounds",
        "_drs",
        "_powers",
        "correction",
        "device",
        "network",
        "options",
        "region",
        "transmitter",
    )

    def __init__(
        self,
        device: Device,
        region: Region,
        options: Options,
        network: Network,
        correction: Correction | None = None,
    ) -> None:
        """A `correction` replaces the device's own in predictions."""
        self.device = device
        self.region = region
        self.options = options
        self.network = network
        self.correction = correction
        self.transmitter = transmitter(region, options.radio, device.power.ceiling_dbm)
        self._drs: list[int] | None = None
        self._powers: list[int] | None = None
        self._bounds: _Bounds | None = None

    @property
    def radio(self) -> Radio:
        return self.transmitter.radio

    @property
    def ceiling_dbm(self) -> float:
        return self.transmitter.ceiling_dbm

    def backoff_db(self, power: int) -> float:
        """How far below its ceiling the radio is at a power index."""
        return self.transmitter.backoffs_db[power]

    def emitted_dbm(self, power: int) -> float:
        return self.transmitter.ceiling_dbm - self.transmitter.backoffs_db[power]

    def need_db(self, dr: int, power: int) -> float:
        """The level that a frame needs at this rate and power."""
        return SNR_FLOOR_DB[self.region.sfs[dr]] + self.transmitter.backoffs_db[power]

    def margin_db(self, dr: int, power: int) -> float:
        """By how much the mean level at the best gateway exceeds that need."""
        paths = self.device.link.paths
        return paths[0].mean_db - self.need_db(dr, power) if paths else -inf

    def energy_mj(self, setting: Setting) -> float:
        """Battery energy per frame."""
        dr, power, nb_trans = setting
        return nb_trans * self.transmitter.copy_mj(dr, power, round(self.device.payload_size))[1]

    def mah_per_year(self, setting: Setting) -> float | None:
        """What the radio would draw from the battery; None until the device's interval is known."""
        interval_s = self.device.timing.interval_s or self.device.interval_s
        return guard.mah_per_year(self.energy_mj(setting), interval_s) if interval_s else None

    def forecast(self) -> Forecast:
        device = self.device
        correction = self.correction or device.calibration.correction
        return Forecast(device.link, self.network, correction, device.fades)

    def delivery(self, setting: Setting) -> float:
        """The predicted share of frames that arrive."""
        dr, power, nb_trans = setting
        return self.forecast().delivery(self.region.sfs[dr], self.backoff_db(power), nb_trans)

    def within_reach(self, dr: int, power: int) -> bool:
        """Whether a transmission is more likely than not to be strong enough for some gateway.

        No policy may move a device to a setting that is not, unless it is no weaker than the one at which
        the device is being heard.
        """
        need_db, radio, link = self.need_db(dr, power), self.transmitter, self.device.link
        now = self.device.session.setting
        # A learnt ceiling may be wrong, so a step down must be safe even if all of it takes effect.
        hidden_db = 0.0
        if power > now.power and radio.ceiling_dbm < radio.rated_dbm:
            hidden_db = radio.asked_db[power] - radio.asked_db[now.power]
            hidden_db -= radio.backoffs_db[power] - radio.backoffs_db[now.power]
        if now.dr <= self.region.max_dr and need_db + hidden_db <= self.need_db(now.dr, now.power):
            return True
        if link.snr_level_db is not None and need_db + hidden_db > link.snr_level_db - SNR_MARGIN_DB:
            return False
        for path in link.paths:
            if path.mean_db >= need_db + hidden_db:
                return True
        heard_at_db = self.need_db(now.dr, self.powers[0]) if now.dr <= self.region.max_dr else inf
        return need_db <= min(self._limits.least_need_db, heard_at_db)

    def most_copies(self, dr: int, power: int) -> int:
        """The transmissions per frame that the limits allow at a rate and power in `drs` and `powers`."""
        limits, most = self._limits, guard.most_copies(self.device, self.options)
        if limits.need_db < inf:
            spare_db = 0.0 if (dr, power) == self.device.session.setting[:2] else SPARE_MARGIN_DB
            if self.need_db(dr, power) > max(limits.need_db - spare_db, limits.least_need_db):
                return 0
        if limits.airtime_s < inf:
            fitting = limits.airtime_s / guard.frame_airtime_s(self.device, self.region, dr)
            if fitting > 1 and self.device.timing.frames < FEW_INTERVALS:
                fitting = max(1.0, fitting / FEW_INTERVALS_FACTOR)
            most = min(most, int(fitting))
        if limits.energy_mj < inf:
            most = min(most, int(limits.energy_mj / self.energy_mj(Setting(dr, power, 1))))
        return most

    def allows(self, setting: Setting) -> bool:
        dr, power, nb_trans = setting
        return dr in self.drs and power in self.powers and 1 <= nb_trans <= self.most_copies(dr, power)

    def may_command(self, setting: Setting) -> bool:
        return self.allows(setting) and self.within_reach(setting.dr, setting.power)

    def has_choice(self) -> bool:
        """Whether any setting may be commanded."""
        return any(self.may_command(Setting(dr, power, 1)) for dr in self.drs for power in self.powers)

    def limit_against(self, setting: Setting) -> Limit | None:
        """The limit of the operator or of the law that rules `setting` out, if one does."""
        (dr, power, nb_trans), limits, options = setting, self._limits, self.options
        broken = {
            Limit.BATTERY: self.energy_mj(setting) > limits.energy_mj,
            Limit.DUTY_CYCLE: nb_trans * guard.frame_airtime_s(self.device, self.region, dr)
            > limits.airtime_s,
            Limit.MARGIN: self.need_db(dr, power) > limits.need_db - SPARE_MARGIN_DB,
            Limit.MIN_DR: dr < options.min_dr,
            Limit.MAX_DR: dr > options.max_dr,
            Limit.MAX_NB_TRANS: nb_trans > options.max_nb_trans,
        }
        return next((limit for limit, is_broken in broken.items() if is_broken), None)

    @property
    def drs(self) -> list[int]:
        """Rates that are legal, fit the payloads seen and will not be refused, slowest first."""
        if self._drs is None:
            self._drs = guard.data_rates(self.device, self.region, self.options)
        return self._drs

    @property
    def powers(self) -> list[int]:
        """Power indices that will not be refused as far as we know, most power first."""
        if self._powers is None:
            self._powers = guard.power_indices(self.device, self.region, self.transmitter)
        return self._powers

    @property
    def distinct_powers(self) -> list[int]:
        """`powers` without those that only repeat the first, as all above the radio's ceiling do."""
        first, *rest = self.powers
        backoffs_db = self.transmitter.backoffs_db
        return [first] + [index for index in rest if backoffs_db[index]]

    @property
    def _limits(self) -> _Bounds:
        if self._bounds is None:
            self._bounds = self._find_bounds()
        return self._bounds

    def _find_bounds(self) -> _Bounds:
        """Where limits conflict, the law comes first, then reach, then the battery, and last the margin."""
        device, region, options = self.device, self.region, self.options
        airtime_s, energy_mj = guard.most_airtime_s(device, region), guard.most_energy_mj(device, options)
        drs = [dr for dr in self.drs if guard.frame_airtime_s(device, region, dr) <= airtime_s]
        paths = device.link.paths
        need_db = paths[0].mean_db - options.margin_db if options.margin_db and paths else inf
        if not drs:
            return _Bounds(airtime_s, energy_mj, need_db, -inf)
        least_need_db = self.need_db(drs[0], self.powers[0])
        if energy_mj < inf:
            reach_db = max([least_need_db, *(path.mean_db for path in paths)])
            costs = [
                (self.energy_mj(Setting(dr, power, 1)), self.need_db(dr, power))
                for dr in drs
                for power in self.powers
            ]
            energy_mj = max(energy_mj, min(mj for mj, db in costs if db <= reach_db))
            least_need_db = min(db for mj, db in costs if mj <= energy_mj)
        return _Bounds(airtime_s, energy_mj, need_db, least_need_db)
