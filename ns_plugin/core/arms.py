"""The settings that a device may be given, and what each would deliver and cost."""

from ns_plugin.core.events import Setting
from ns_plugin.core.forecast import Forecast
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.radio import SNR_FLOOR_DB, Radio
from ns_plugin.core.regions import Region
from ns_plugin.core.state import Device
from ns_plugin.core.transmitter import transmitter


class Arms:
    """One device in its region, under the operator's options. Valid for one event."""

    __slots__ = ("_drs", "_powers", "device", "network", "options", "region", "transmitter")

    def __init__(self, device: Device, region: Region, options: Options, network: Network) -> None:
        self.device = device
        self.region = region
        self.options = options
        self.network = network
        self.transmitter = transmitter(region, options.radio, device.power.ceiling_dbm)
        self._drs: list[int] | None = None
        self._powers: list[int] | None = None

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

    def energy_mj(self, setting: Setting) -> float:
        """Battery energy per frame."""
        dr, power, nb_trans = setting
        return nb_trans * self.transmitter.copy_mj(dr, power, round(self.device.payload_size))[1]

    def delivery(self, setting: Setting) -> float:
        """The predicted share of frames that arrive."""
        dr, power, nb_trans = setting
        forecast = Forecast(self.device.link, self.network)
        return forecast.delivery(self.region.sfs[dr], self.backoff_db(power), nb_trans)

    def within_reach(self, dr: int, power: int) -> bool:
        """Whether a transmission is more likely than not to be strong enough for some gateway.

        No policy may move a device to a setting that is not. The sturdiest allowed one always passes.
        """
        need_db, radio, now = self.need_db(dr, power), self.transmitter, self.device.session.setting.power
        # A learnt ceiling may be wrong, so a step down must be safe even if all of it takes effect.
        hidden_db = 0.0
        if power > now and radio.ceiling_dbm < radio.rated_dbm:
            hidden_db = radio.asked_db[power] - radio.asked_db[now]
            hidden_db -= radio.backoffs_db[power] - radio.backoffs_db[now]
        for path in self.device.link.paths:
            if path.mean_db >= need_db + hidden_db:
                return True
        return need_db <= self.need_db(self.drs[0], self.powers[0])

    def allows(self, setting: Setting) -> bool:
        return (
            setting.dr in self.drs
            and setting.power in self.powers
            and 1 <= setting.nb_trans <= self.options.max_nb_trans
        )

    @property
    def drs(self) -> list[int]:
        """Rates that are legal, fit the payloads seen and will not be refused, slowest first."""
        if self._drs is None:
            self._drs = self._find_drs()
        return self._drs

    @property
    def powers(self) -> list[int]:
        """Power indices that will not be refused as far as we know, most power first."""
        if self._powers is None:
            self._powers = self._find_powers()
        return self._powers

    @property
    def distinct_powers(self) -> list[int]:
        """`powers` without those that only repeat the first, as all above the radio's ceiling do."""
        first, *rest = self.powers
        backoffs_db = self.transmitter.backoffs_db
        return [first] + [index for index in rest if backoffs_db[index]]

    def _find_drs(self) -> list[int]:
        session, abilities, region = self.device.session, self.device.abilities, self.region
        limits = region.payload_limits
        dwell = region.dwell_payload_limits
        # We are not told whether dwell time applies, so it does until the device shows otherwise.
        if dwell is not None and all(dwell[dr] for dr in abilities.used_drs if dr < len(dwell)):
            limits = dwell
        low, high = session.dr_range
        possible = [
            dr
            for dr in range(low, min(high, region.max_dr) + 1)
            if 0 < limits[dr] >= abilities.largest_payload
            and dr not in abilities.refused_drs
            and (not session.strikes or dr in abilities.used_drs)
        ] or [session.setting.dr]
        wanted = [dr for dr in possible if self.options.min_dr <= dr <= self.options.max_dr]
        return wanted or [possible[0] if possible[0] > self.options.max_dr else possible[-1]]

    def _find_powers(self) -> list[int]:
        accepted, refused = self.device.abilities.accepted_powers, self.device.abilities.refused_powers
        low, high = 0, self.region.max_power_index
        if refused:
            # A radio supports one run of indices, so a refusal rules out everything beyond it too.
            inside = min(accepted, default=2.5)
            low = max((index for index in refused if index < inside), default=-1) + 1
            high = min([high, *(index - 1 for index in refused if index > inside)])
        high = min(high, max(low, self.transmitter.last_index))
        possible = list(range(low, high + 1)) or [self.device.session.setting.power]
        if not self.device.session.strikes:
            return possible
        # One more refusal would end ADR for the session. With nothing known to work, the index that
        # the device started on is the best bet, or if that was refused, one well clear of it.
        return [index for index in possible if index in accepted] or [
            possible[min(2, len(possible) - 1) if low else 0]
        ]
