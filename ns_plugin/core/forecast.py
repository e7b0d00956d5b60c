"""What the belief about a link predicts for a transmission that has not been tried."""

from math import erfc, sqrt

from ns_plugin.core.link import SHARED_MISSES, Link
from ns_plugin.core.network import Network
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.core.traffic import look_up

#: A setting must serve while the mean wanders for this many frames.
HORIZON_FRAMES = 16
#: A frame that is strong enough at all is at least about this far above its floor.
CLEARED_DB = 2.0
#: Few frames understate a spread as often as not, and that costs more than overstating it.
YOUTH_FRAMES = 7.0


def collision(suffered: list[float], sf: int, snr_db: float) -> float:
    """The chance that a transmission whose mean SNR is `snr_db` clears its floor only to collide."""
    least_db = SNR_FLOOR_DB[sf] + CLEARED_DB
    return look_up(suffered, sf, snr_db if snr_db > least_db else least_db)


class Forecast:
    """A snapshot: it does not follow later changes to the link."""

    __slots__ = ("_caused", "_mean_db", "_paths", "_scale")

    def __init__(self, link: Link, network: Network) -> None:
        self._scale = 1 / sqrt(2 * link.spread_db2 * (1 + (YOUTH_FRAMES / link.spread_frames) ** 2))
        drift = HORIZON_FRAMES * link.wander_db2
        self._paths: list[tuple[float, float, float, list[float]]] = []
        for path in link.paths:
            suffered, caused = network.collisions(path.gateway)
            if not self._paths:
                self._caused, self._mean_db = caused, path.mean_db
            error = sqrt(path.doubt_db2 + drift) * self._scale
            self._paths.append((path.mean_db, error, (1 - path.stray_rate) / 2, suffered))

    def misses(self, sf: int, backoff_db: float) -> tuple[float, float]:
        """The chance that no gateway hears one transmission, if we overrate the link and if we underrate it.

        Our error is the same for every repeat, so repeats do less against it than against fading.
        """
        floor_db, scale = SNR_FLOOR_DB[sf], self._scale
        worse = better = best_worse = best_better = 1.0
        for mean_db, error, half_kept, suffered in self._paths:
            snr_db = mean_db - backoff_db
            half_kept *= 1 - collision(suffered, sf, snr_db)
            short = (floor_db - snr_db) * scale
            if_worse, if_better = 1 - half_kept * erfc(short + error), 1 - half_kept * erfc(short - error)
            worse, better = worse * if_worse, better * if_better
            if if_worse < best_worse:
                best_worse, best_better = if_worse, if_better
        return worse + SHARED_MISSES * (best_worse - worse), better + SHARED_MISSES * (best_better - better)

    def delivery(self, sf: int, backoff_db: float, nb_trans: int) -> float:
        worse, better = self.misses(sf, backoff_db)
        return 1 - (worse**nb_trans + better**nb_trans) / 2

    def harm(self, sf: int, backoff_db: float) -> float:
        """The transmissions of other devices that one of ours destroys at its best gateway."""
        return look_up(self._caused, sf, self._mean_db - backoff_db) if self._paths else 0.0
