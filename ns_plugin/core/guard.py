"""The limits that hold whatever a policy wants. No statistics: only rules, and facts about the device.

`Arms` offers a policy the settings that pass, and `steering` checks its choice again before a command.
"""

from enum import StrEnum
from math import inf

from ns_plugin.core.options import Options
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SUPPLY_VOLTS, airtime_s
from ns_plugin.core.regions import Region
from ns_plugin.core.state import IGNORED_RATES, Device
from ns_plugin.core.transmitter import Transmitter

YEAR_S = 365.25 * 86_400
#: Of a limit on airtime or energy, this much is used. The rest is for MAC commands and downlinks.
USABLE_SHARE = 0.98
DEFAULT_TARGET = Options().target_pdr


class Limit(StrEnum):
    """What keeps a device from the setting that it would otherwise have."""

    TARGET = "target_pdr"
    MARGIN = "margin_db"
    BATTERY = "battery_mah_per_year"
    DUTY_CYCLE = "duty_cycle"
    MIN_DR = "min_dr"
    MAX_DR = "max_dr"
    MAX_NB_TRANS = "max_nb_trans"


def data_rates(device: Device, region: Region, options: Options) -> list[int]:
    """Rates that are legal, fit the payloads seen and will not be refused, slowest first. Never empty."""
    session, abilities = device.session, device.abilities
    if abilities.keeps_own_rate and session.setting.dr <= region.max_dr:
        return [session.setting.dr]
    limits = payload_limits(device, region)
    # A device that is heard at a rate can send there, so that rate and all faster ones hold its frames.
    heard_at = session.setting.dr if session.f_cnt >= 0 else inf
    low, high = session.dr_range
    possible = [
        dr
        for dr in range(low, min(high, region.max_dr) + 1)
        if limits[dr]
        and (limits[dr] >= abilities.largest_payload or dr >= heard_at)
        and (dr not in abilities.refused_drs or dr == heard_at)
        and (not session.refusals or dr in abilities.used_drs)
    ] or [min(session.setting.dr, region.max_dr)]
    wanted = [dr for dr in possible if options.min_dr <= dr <= options.max_dr]
    return wanted or [possible[0] if possible[0] > options.max_dr else possible[-1]]


def payload_limits(device: Device, region: Region) -> tuple[int, ...]:
    """By data rate. A limit on dwell time holds until the session has shown that it does not."""
    if region.dwell_payload_limits is None or device.session.dwell_limited is False:
        return region.payload_limits
    return region.dwell_payload_limits


def power_indices(device: Device, region: Region, radio: Transmitter) -> list[int]:
    """Power indices that will not be refused as far as we know, most power first. Never empty."""
    accepted, refused = device.abilities.accepted_powers, device.abilities.refused_powers
    low, high = 0, region.max_power_index
    if refused:
        # A radio supports one run of indices, so a refusal rules out everything beyond it too.
        inside = min(accepted, default=2.5)
        low = max((index for index in refused if index < inside), default=-1) + 1
        high = min([high, *(index - 1 for index in refused if index > inside)])
    high = min(high, max(low, radio.last_index))
    possible = list(range(low, high + 1)) or [device.session.setting.power]
    if not device.session.refusals:
        return possible
    # One more refusal would end ADR for the session. With nothing known to work, the index that
    # the device started on is the best bet, or if that was refused, one well clear of it.
    return [index for index in possible if index in accepted] or [
        possible[min(2, len(possible) - 1) if low else 0]
    ]


def most_copies(device: Device, options: Options) -> int:
    """A device that ignores changes of rate repeats only for an operator who has raised its target.

    Its firmware chooses what a frame costs, and repeats would multiply that.
    """
    if device.abilities.ignored_rates >= IGNORED_RATES and options.target_pdr <= DEFAULT_TARGET:
        return 1
    return options.max_nb_trans


def frame_airtime_s(device: Device, region: Region, dr: int) -> float:
    """Of one transmission of the device's usual payload."""
    return airtime_s(region.sfs[dr], round(device.payload_size) + FRAME_OVERHEAD_BYTES)


def most_airtime_s(device: Device, region: Region) -> float:
    """What the duty cycle leaves for a frame and its repeats.

    A device that sends too often for even the fastest rate is on a bench, or in an emulator that runs
    faster than real time. No setting could keep it to the limit, so none is ruled out.
    """
    timing, fastest_s = device.timing, frame_airtime_s(device, region, region.max_dr)
    if timing.interval_s <= fastest_s / region.duty_cycle or region.duty_cycle == inf:
        return inf
    return max(USABLE_SHARE * region.duty_cycle * timing.least_interval_s, fastest_s)


def most_energy_mj(device: Device, options: Options) -> float:
    """What the battery budget leaves for a frame and its repeats."""
    interval_s = device.timing.least_interval_s
    if not (options.battery_mah_per_year and interval_s):
        return inf
    return USABLE_SHARE * options.battery_mah_per_year / mah_per_year(1.0, interval_s)


def mah_per_year(mj_per_frame: float, interval_s: float) -> float:
    return mj_per_frame / SUPPLY_VOLTS / 3600 * YEAR_S / interval_s
