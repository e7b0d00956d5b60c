"""The settings that a device may be given, and what each would deliver and cost."""

from functools import cached_property

from ns_plugin.core.events import Setting
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, RADIOS, SNR_FLOOR_DB, airtime_s, default_radio
from ns_plugin.core.regions import Region
from ns_plugin.core.state import Device

#: No policy may move a device to a setting at which a frame is less likely than this to get through.
MIN_REACH = 0.5


class Arms:
    """One device in its region, under the operator's options. Valid for one event."""

    def __init__(self, device: Device, region: Region, options: Options, network: Network) -> None:
        self.device, self.region, self.options, self.network = device, region, options, network
        self.radio = RADIOS[options.radio] if options.radio else default_radio(region)

    @property
    def ceiling_dbm(self) -> float:
        learnt = self.device.power.ceiling_dbm
        most = min(self.region.max_eirp_dbm, self.radio.max_dbm)
        return most if learnt is None else min(learnt, most)

    def backoff_db(self, power: int) -> float:
        """How far below its ceiling the radio is at a power index."""
        return max(0.0, self.ceiling_dbm - self.region.power_dbm(power))

    def emitted_dbm(self, power: int) -> float:
        return min(self.ceiling_dbm, self.region.power_dbm(power))

    def need_db(self, dr: int, power: int) -> float:
        """The level that a frame needs at this rate and power."""
        return SNR_FLOOR_DB[self.region.sfs[dr]] + self.backoff_db(power)

    def airtime_s(self, dr: int) -> float:
        return airtime_s(self.region.sfs[dr], round(self.device.payload_size) + FRAME_OVERHEAD_BYTES)

    def energy_mj(self, setting: Setting) -> float:
        """Battery energy per frame."""
        return setting.nb_trans * self.radio.transmit_mj(
            self.emitted_dbm(setting.power), self.airtime_s(setting.dr)
        )

    def delivery(self, setting: Setting) -> float:
        """The predicted share of frames that arrive."""
        return (
            1 - (1 - self.device.link.delivery(self.need_db(setting.dr, setting.power))) ** setting.nb_trans
        )

    def within_reach(self, dr: int, power: int) -> bool:
        """Whether the link probably carries this. The sturdiest allowed setting always passes."""
        need_db = self.need_db(dr, power)
        return (
            need_db <= self.need_db(self.drs[0], self.powers[0])
            or self.device.link.reach(need_db) >= MIN_REACH
        )

    def allows(self, setting: Setting) -> bool:
        return (
            setting.dr in self.drs
            and setting.power in self.powers
            and 1 <= setting.nb_trans <= self.options.max_nb_trans
        )

    @cached_property
    def drs(self) -> list[int]:
        """Rates that are legal, fit the payloads seen and will not be refused, slowest first."""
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

    @cached_property
    def powers(self) -> list[int]:
        """Power indices that will not be refused as far as we know, most power first."""
        accepted, refused = self.device.abilities.accepted_powers, self.device.abilities.refused_powers
        # A radio supports one run of indices, so a refusal rules out everything beyond it too.
        inside = min(accepted, default=2.5)
        low = max((index for index in refused if index < inside), default=-1) + 1
        high = min((index for index in refused if index > inside), default=16) - 1
        possible = [
            index
            for index in range(low, min(high, self.region.max_power_index) + 1)
            if index == low or self.region.power_dbm(index) >= self.radio.transmit_ma[0][0]
        ] or [self.device.session.setting.power]
        if not self.device.session.strikes:
            return possible
        # One more refusal would end ADR for the session. With nothing known to work, the index that
        # the device started on is the best bet, or if that was refused, one well clear of it.
        return [index for index in possible if index in accepted] or [
            possible[min(2, len(possible) - 1) if low else 0]
        ]
