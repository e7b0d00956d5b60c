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
#: It adds a repeat after two losses among this many frames. The change clears the history, which then
#: shows no loss, so the repeat lasts only for a frame or two.
HISTORY, REPEATED_FRAMES = 20, 1.5


class StockAdr(NamedTuple):
    loss: float
    battery_mj: float


def predict(arms: Arms, level_db: float, losses: Callable[[int, int], list[float]]) -> StockAdr:
    """`losses` gives the frame loss at a rate and power, for one transmission and for two."""
    device, sfs, radio = arms.device, arms.region.sfs, arms.transmitter
    if device.fades.run:
        level_db = max(level_db, device.fades.usual_db)
    most_db = level_db + PEAK_DEVIATIONS * sqrt(device.link.spread_db2 + device.link.trend.variance_db2) - STEP_DOWN_DB
    dr, power = arms.drs[0], arms.powers[0]
    while dr < arms.drs[-1] and SNR_FLOOR_DB[sfs[dr]] <= most_db:
        dr += 1
    while power < arms.powers[-1] and SNR_FLOOR_DB[sfs[dr]] + radio.backoffs_db[power] <= most_db:
        power += 1
    once, twice = losses(dr, power)[:2]
    repeated = REPEATED_FRAMES / (HISTORY + REPEATED_FRAMES) * _adds_repeat(once)
    copy_mj = radio.copy_mj(dr, power, round(device.payload_size))[1]
    return StockAdr(once + repeated * (twice - once), copy_mj * (1 + repeated))


def _adds_repeat(loss: float) -> float:
    """The chance of two losses in a history. The window slides, which gives it more than one try."""
    return min(1.0, 1.6 * (1 - (1 - loss) ** HISTORY * (1 + HISTORY * loss)))
