"""The energy of a device that chooses its own power, which no frame tells.

Each frame is charged at the power of the last report. The next report gives the truth, and the
difference is spread over the frames that follow, so that a counter never has to run backwards.
"""

import math

from node_sdk.frames import Report
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, LISTEN_S, SUPPLY_VOLTS, airtime_s, milliwatts
from ns_plugin.core.sdk.state import Meter, Sdk


def charge(arms: Arms, sdk: Sdk, uplink: Uplink, at_full_power: bool, outcome: Outcome) -> None:
    """Pay for an uplink, and for the frames lost before it as if they were like it."""
    meter, frames = sdk.meter, 1 + outcome.lost
    copies = frames * arms.device.session.setting.nb_trans
    size = FRAME_OVERHEAD_BYTES + uplink.payload_size + (uplink.mac.size if uplink.mac else 0)
    seconds = copies * airtime_s(arms.region.sfs[uplink.dr], size)
    if at_full_power:
        rate_mw = _rate_mw(arms, sdk.max_dbm)
    else:
        rate_mw = meter.rate_mw or _rate_mw(arms, (3 * sdk.max_dbm + sdk.min_dbm) / 4)
    meter.dbm = 2 * round(5 * math.log10(max(rate_mw[0], 0.1)))
    radiated, battery = rate_mw[0] * seconds, rate_mw[1] * seconds
    meter.frames += frames
    meter.airtime_s += seconds
    meter.assumed_mj = (meter.assumed_mj[0] + radiated, meter.assumed_mj[1] + battery)
    more_radiated, more_battery = max(meter.owed_mj[0], -radiated), max(meter.owed_mj[1], -battery)
    meter.owed_mj = (meter.owed_mj[0] - more_radiated, meter.owed_mj[1] - more_battery)
    outcome.radiated_mj += radiated + more_radiated
    outcome.battery_mj += battery + more_battery + copies * arms.radio.listen_mj(LISTEN_S)


def correct(meter: Meter, report: Report) -> None:
    """A report covers only its own frames: those of one that was lost stay as they were charged."""
    meter.rate_mw = radiated_mw, battery_mw = report.radiated_mw, SUPPLY_VOLTS * report.supply_ma
    share = min(report.uplinks / meter.frames, 1.0) if meter.frames else 0.0
    meter.owed_mj = (
        meter.owed_mj[0] + share * (radiated_mw * meter.airtime_s - meter.assumed_mj[0]),
        meter.owed_mj[1] + share * (battery_mw * meter.airtime_s - meter.assumed_mj[1]),
    )
    meter.frames, meter.airtime_s, meter.assumed_mj = 0, 0.0, (0.0, 0.0)


def _rate_mw(arms: Arms, dbm: float) -> tuple[float, float]:
    return milliwatts(dbm), arms.radio.transmit_mj(dbm, 1.0) - arms.radio.listen_mj(LISTEN_S)
