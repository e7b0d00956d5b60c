"""What ChirpStack's default ADR would deliver and spend on a link, once it has settled.

It is the yardstick for `bayes`, which must not do worse. `world/server.py` has the algorithm itself.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

from ns_plugin.core.arms import Arms
from ns_plugin.core.radio import SNR_FLOOR_DB

#: It steps down while the best SNR is this far above the floor: its 10 dB margin, and one step.
STEP_DOWN_DB = 13.0
#: It never returns to a slower rate, so in time it acts on a level this many deviations above the mean.
PEAK_DEVIATIONS = 2.7
#: It adds a repeat after two losses among this many frames, and drops one after none.
HISTORY = 20


class StockAdr(NamedTuple):
    loss: float
    battery_mj: float


def predict(arms: Arms, losses: Callable[[int, int], list[float]]) -> StockAdr:
    """`losses` gives the frame loss at a rate and power, for one to three transmissions."""
    device, sfs, radio = arms.device, arms.region.sfs, arms.transmitter
    level_db = max([path.mean_db for path in device.link.paths])
    if device.fades.run:
        level_db = max(level_db, device.fades.usual_db)
    most_db = level_db + PEAK_DEVIATIONS * sqrt(device.link.spread_db2) - STEP_DOWN_DB
    dr, power = arms.drs[0], arms.powers[0]
    while dr < arms.drs[-1] and SNR_FLOOR_DB[sfs[dr]] <= most_db:
        dr += 1
    while power < arms.powers[-1] and SNR_FLOOR_DB[sfs[dr]] + radio.backoffs_db[power] <= most_db:
        power += 1
    once, twice, thrice = losses(dr, power)[:3]
    # The time at each number of transmissions is that of a birth-death chain.
    at_two = _adds_repeat(once) / _drops_repeat(twice)
    at_three = at_two * _adds_repeat(twice) / _drops_repeat(thrice)
    total = 1 + at_two + at_three
    copy_mj = radio.copy_mj(dr, power, round(device.payload_size))[1]
    return StockAdr(
        (once + at_two * twice + at_three * thrice) / total, copy_mj * (1 + 2 * at_two + 3 * at_three) / total
    )


def _adds_repeat(loss: float) -> float:
    """The chance per history. The window slides, which gives each threshold more than one try."""
    return min(1.0, 1.6 * (1 - (1 - loss) ** HISTORY * (1 + HISTORY * loss)))


def _drops_repeat(loss: float) -> float:
    return max(1e-6, (1 - loss) ** HISTORY * (1 + HISTORY * loss / 2))
