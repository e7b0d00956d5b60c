"""What the estimate about a link predicts for a transmission that has not been tried."""

from math import erfc, sqrt

from ns_plugin.core.calibration import Correction
from ns_plugin.core.fades import Fades
from ns_plugin.core.link import SHARED_MISSES, Link, Path
from ns_plugin.core.network import Network
from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.core.traffic import look_up

#: A setting must serve while the mean drifts for this many frames.
HORIZON_FRAMES = 16
#: A frame that is strong enough at all is at least about this far above its floor.
CLEARED_DB = 2.0
#: Few frames understate a spread as often as not, and that costs more than overstating it.
SMALL_SAMPLE_FRAMES = 7.0
#: The most of all variance that is taken to be the same for every repeat. `Correction` learns any more.
MAX_SHARED = 0.2

#: A path's mean level, the scaled error that repeats share, half its availability, and its collision table.
_Terms = tuple[float, float, float, list[float]]


def collision(suffered: list[float], sf: int, snr_db: float) -> float:
    """The chance that a transmission whose mean SNR is `snr_db` clears its floor only to collide."""
    least_db = SNR_FLOOR_DB[sf] + CLEARED_DB
    return look_up(suffered, sf, snr_db if snr_db > least_db else least_db)


class Forecast:
    """A snapshot: it does not follow later changes to the link.

    Without a `correction`, each gateway's stray losses are taken for independent losses of transmissions.
    With one, they only say which gateway is likely to list a frame, and the correction has the loss.
    """

    def __init__(
        self,
        link: Link,
        network: Network,
        correction: Correction | None = None,
        fades: Fades | None = None,
        *,
        cautious: bool = True,
    ) -> None:
        spread_db2 = link.spread_db2 * (1 + cautious * (SMALL_SAMPLE_FRAMES / link.spread_frames) ** 2)
        slow_db2 = link.slow_share * spread_db2
        scale = self._scale = 1 / sqrt(2 * (spread_db2 - slow_db2))
        best, change_db, shared_db2 = link.paths[0].gateway if link.paths else "", 0.0, slow_db2
        if cautious and link.paths:
            change_db, change_db2 = link.trend.outlook(best, link.paths[0].mean_db)
            shared_db2 += max(change_db2, HORIZON_FRAMES * link.drift_db2)
        most = MAX_SHARED * (spread_db2 + shared_db2 - slow_db2)
        if shared_db2 > most:
            scale = self._scale = 1 / sqrt(2 * (spread_db2 - slow_db2 + shared_db2 - most))
            shared_db2 = most
        #: The best gateway's mean level over the time that a setting must serve.
        self.level_db = max(
            [path.mean_db + change_db * (path.gateway == best) for path in link.paths] or [0.0]
        )

        def terms(path: Path, gateway: str) -> _Terms:
            mean_db = path.mean_db + change_db * (path.gateway == best)
            error = sqrt(path.variance_db2 + shared_db2) * scale
            return mean_db, error, (1 - path.stray_rate) / 2, network.collisions(gateway).suffered

        self._paths = [terms(path, path.gateway) for path in link.paths]
        self._weak = None if link.weak is None else [terms(link.weak, best)]
        self._weak_share, self._caused = link.weak_share, network.collisions(best).caused
        #: The chance that some gateway lists a transmission that is strong enough for all.
        self._listed = 1.0
        if correction and self._paths:
            unlisted = [1 - 2 * half for _, _, half, _ in self._paths]
            everywhere = 1.0
            for chance in unlisted:
                everywhere *= chance
            self._listed = 1 - everywhere - SHARED_MISSES * (min(unlisted) - everywhere)
        self.correction = correction or Correction()
        self._fades = fades if fades is not None and (fades.heard or fades.blackouts) else None

    def misses(self, sf: int, backoff_db: float) -> tuple[float, float]:
        """The chance that no gateway hears one transmission, if we overrate the link and if we underrate it.

        Our error, and slow fading, are the same for every repeat, so repeats do less against them.
        """
        worse, better = self._misses(self._paths, sf, backoff_db)
        worse, better = max(0.0, 1 - (1 - worse) / self._listed), max(0.0, 1 - (1 - better) / self._listed)
        if self._weak is None:
            return worse, better
        weak_worse, weak_better = self._misses(self._weak, sf, backoff_db)
        share = self._weak_share
        return worse + share * (weak_worse - worse), better + share * (weak_better - better)

    def losses(self, sf: int, backoff_db: float, most: int) -> list[float]:
        """The share of frames lost outside deep fades, with one transmission and with up to `most`."""
        correction, (worse, better) = self.correction, self.misses(sf, backoff_db)
        frame, stray, wasted = correction.frame_loss, correction.copy_loss, correction.wasted_repeats
        worse = stray + (1 - stray) * worse**correction.exponent
        better = stray + (1 - stray) * better**correction.exponent
        always = frame + (1 - frame) * wasted * (worse + better) / 2
        weight = (1 - frame) * (1 - wasted) / 2
        return [always + weight * (worse**copies + better**copies) for copies in range(1, most + 1)]

    def fade_loss(self, sf: int, backoff_db: float) -> float:
        """The share of frames that deep fades take. Repeats do not outlast those."""
        return 0.0 if self._fades is None else self._fades.loss(SNR_FLOOR_DB[sf] + backoff_db)

    def delivery(self, sf: int, backoff_db: float, nb_trans: int) -> float:
        return (1 - self.losses(sf, backoff_db, nb_trans)[-1]) * (1 - self.fade_loss(sf, backoff_db))

    def harm(self, sf: int, backoff_db: float) -> float:
        """The transmissions of other devices that one of ours destroys at its best gateway."""
        return look_up(self._caused, sf, self._paths[0][0] - backoff_db) if self._paths else 0.0

    def _misses(self, paths: list[_Terms], sf: int, backoff_db: float) -> tuple[float, float]:
        floor_db, scale = SNR_FLOOR_DB[sf], self._scale
        worse = better = best_worse = best_better = 1.0
        for mean_db, error, half_kept, suffered in paths:
            snr_db = mean_db - backoff_db
            half_kept *= 1 - collision(suffered, sf, snr_db)
            short = (floor_db - snr_db) * scale
            if_worse, if_better = 1 - half_kept * erfc(short + error), 1 - half_kept * erfc(short - error)
            worse, better = worse * if_worse, better * if_better
            if if_worse < best_worse:
                best_worse, best_better = if_worse, if_better
        return worse + SHARED_MISSES * (best_worse - worse), better + SHARED_MISSES * (best_better - better)


# Earlier names.
YOUTH_FRAMES = SMALL_SAMPLE_FRAMES
