"""What ChirpStack's default ADR would deliver and spend on a link, once it has settled.

It is the baseline for `bayes`, which must not do worse. `world/server.py` has the algorithm itself.
"""

from collections.abc import Callable
from math import log, sqrt
from typing import NamedTuple

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.forecast import collision

#: It steps down while the best SNR is this far above the floor: its 10 dB margin, and one step.
STEP_DOWN_DB = 13.0
#: The margin that one step in rate takes.
RATE_STEP_DB = 2.5
#: It never returns to a slower rate, so it acts on the highest level so far. After hundreds of frames that
#: is about this many standard deviations above the mean, by chance the one or the other.
PEAK_DEVIATIONS = (2.5, 3.1)
#: Among fewer frames than this the highest is lower, so it is still at a slower rate.
SETTLED_FRAMES = 32
#: It adds a repeat after two losses among this many frames. The change clears the history, which then
#: shows no loss, so the repeat lasts only for a frame or two.
HISTORY, REPEATED_FRAMES = 20, 1.5
#: A device that refuses the indices under this one locks it out at the first rate, unless its margin at
#: the fastest rate is this large, so that the first request is for less power.
LOCK_OUT_POWER, LOCK_OUT_DB = 2, 18.5


class StockAdr(NamedTuple):
    loss: float
    battery_mj: float


def predict(arms: Arms, level_db: float, losses: Callable[[int, int], list[float]]) -> StockAdr:
    """`losses` gives the frame loss at a rate and power, for one transmission and for two."""
    device, link = arms.device, arms.device.link
    if device.fades.run:
        level_db = max(level_db, device.fades.usual_db)
    deviation_db = sqrt(link.spread_db2 + link.trend.variance_db2)
    if link.frames < SETTLED_FRAMES:
        deviation_db *= sqrt(log(max(1, link.frames)) / log(SETTLED_FRAMES))
    locked_out = arms.powers[0] >= LOCK_OUT_POWER and level_db < arms.need_db(arms.drs[-1], 0) + LOCK_OUT_DB
    loss = battery_mj = 0.0
    for deviations in PEAK_DEVIATIONS:
        dr, power = (arms.drs[0], 0) if locked_out else _settled(arms, level_db + deviations * deviation_db)
        once, twice = losses(dr, power)[:2]
        repeated = REPEATED_FRAMES / (HISTORY + REPEATED_FRAMES) * _adds_repeat(once)
        delivered = 1 - once - repeated * (twice - once)
        loss += 1 - delivered * _spared(
            arms, dr, level_db - arms.backoff_db(power), deviations * deviation_db
        )
        battery_mj += (1 + repeated) * arms.energy_mj(Setting(dr, power, 1))
    return StockAdr(loss / len(PEAK_DEVIATIONS), battery_mj / len(PEAK_DEVIATIONS))


def _settled(arms: Arms, peak_db: float) -> tuple[int, int]:
    """The rate and power at which a level of `peak_db` no longer makes it step down."""
    dr, power, most_db = arms.drs[0], arms.powers[0], peak_db - STEP_DOWN_DB
    while dr < arms.drs[-1] and arms.need_db(dr, 0) <= most_db:
        dr += 1
    while power < arms.powers[-1] and arms.need_db(dr, power) <= most_db:
        power += 1
    return dr, power


def _spared(arms: Arms, dr: int, snr_db: float, peak_db: float) -> float:
    """The share of frames that would escape the further collisions of a cell at stock ADR's slower rates."""
    gateway = arms.network.gateways.get(arms.device.link.paths[0].gateway)
    if gateway is None:
        return 1.0
    margin_db = 2 * round((STEP_DOWN_DB - RATE_STEP_DB - peak_db) / 2)
    tables = gateway.traffic.collisions, gateway.traffic.collisions_with_margin(max(0, margin_db))
    now, then = (collision(table.suffered, arms.region.sfs[dr], snr_db) for table in tables)
    return min(1.0, (1 - then) / (1 - now))


def _adds_repeat(loss: float) -> float:
    """The chance of two losses in a history. The window slides, which gives it more than one try."""
    return min(1.0, 1.6 * (1 - (1 - loss) ** HISTORY * (1 + HISTORY * loss)))
