"""The energy of a device that chooses its own power, which no frame tells.

The power is guessed from how far the frames arrive below the link's level. Each report then gives the
truth: it scales later guesses, and the error so far is spread over the frames that follow, so that a
counter never has to run backwards.
"""

from node_sdk.frames import Report
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, LISTEN_S, SUPPLY_VOLTS, airtime_s, milliwatts
from ns_plugin.core.sdk.state import Meter, Sdk

#: Frames over which fading is averaged out of the guess.
SMOOTHING_FRAMES = 8


def guess_power(sdk: Sdk, below_level_db: float | None) -> None:
    """Take a frame that arrived this far below the link's level; None if it was at full power."""
    meter = sdk.meter
    cut_db = (
        0.0 if below_level_db is None else meter.cut_db + (below_level_db - meter.cut_db) / SMOOTHING_FRAMES
    )
    meter.cut_db = min(max(cut_db, 0.0), sdk.max_dbm - sdk.min_dbm)


def charge(arms: Arms, sdk: Sdk, uplink: Uplink, outcome: Outcome) -> None:
    """Pay for an uplink, and for the frames lost before it as if they were like it."""
    meter, frames, dbm = sdk.meter, 1 + outcome.lost, sdk.guessed_dbm
    copies = frames * arms.device.session.setting.nb_trans
    size = FRAME_OVERHEAD_BYTES + uplink.payload_size + (uplink.mac.size if uplink.mac else 0)
    seconds, listen_mj = copies * airtime_s(arms.region.sfs[uplink.dr], size), arms.radio.listen_mj(LISTEN_S)
    radiated = meter.scale[0] * milliwatts(dbm) * seconds
    battery = meter.scale[1] * (arms.radio.transmit_mj(dbm, seconds) - listen_mj)
    meter.frames += frames
    meter.airtime_s += seconds
    meter.assumed_mj = (meter.assumed_mj[0] + radiated, meter.assumed_mj[1] + battery)
    more_radiated, more_battery = max(meter.owed_mj[0], -radiated), max(meter.owed_mj[1], -battery)
    meter.owed_mj = (meter.owed_mj[0] - more_radiated, meter.owed_mj[1] - more_battery)
    outcome.radiated_mj += radiated + more_radiated
    outcome.battery_mj += battery + more_battery + copies * listen_mj


def correct(meter: Meter, report: Report) -> None:
    """A report covers only its own frames: those of one that was lost stay as they were charged."""
    if meter.frames:
        share = min(report.uplinks / meter.frames, 1.0)
        true_mj = (report.radiated_mw * meter.airtime_s, SUPPLY_VOLTS * report.supply_ma * meter.airtime_s)
        errors = [share * (true - assumed) for true, assumed in zip(true_mj, meter.assumed_mj, strict=True)]
        meter.owed_mj = (meter.owed_mj[0] + errors[0], meter.owed_mj[1] + errors[1])
        radiated, battery = (
            min(max(scale * (1 + error / assumed), 0.1), 10.0)
            for scale, error, assumed in zip(meter.scale, errors, meter.assumed_mj, strict=True)
        )
        meter.scale = (radiated, battery)
    meter.frames, meter.airtime_s, meter.assumed_mj = 0, 0.0, (0.0, 0.0)
