"""How much loss a weak signal can account for, judged only by the SNR of the frames that arrived.

The link estimate also takes each lost frame as a hint of a weak signal. The service finds out if that is
wrong by trying a sturdier setting, and a log cannot. But where signal takes many frames, many of the rest
arrive only just above the demodulation floor. So fading distributions, cut off at the floor, are fitted to
the margins that were seen.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ns_plugin.core.link import NEAR_FLOOR_DB, normal_cdf
from ns_plugin.core.network import SATURATED_SNR_DB
from ns_plugin.core.radio import SNR_FLOOR_DB

#: A fit whose log-likelihood is within this of the best one's cannot be ruled out.
PLAUSIBLE = 3.0
_MEANS_DB = np.arange(-10, 40, 0.5)
_SPREADS_DB = (1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 10)


class SignalLoss(NamedTuple):
    """Shares of transmissions that fall under the floor."""

    likeliest: float
    most: float


def whole_margin_db(snr_db: float, sf: int) -> int:
    """Receivers report much the same SNR near the floor and near saturation, so each end has one value."""
    return int(min(max(snr_db - SNR_FLOOR_DB[sf], NEAR_FLOOR_DB - 1), _top_db(sf)))


def signal_loss(margins_db: bytes, sf: int) -> SignalLoss:
    """From each received frame's `whole_margin_db`."""
    losses, log_shares = _models(sf)
    counts = np.bincount(list(margins_db), minlength=_top_db(sf) + 1)[int(NEAR_FLOOR_DB) - 1 :]
    likelihoods = log_shares @ counts
    plausible = likelihoods >= likelihoods.max() - PLAUSIBLE
    # No fit describes a link with two states. Rayleigh fading loses the share that arrives near the floor.
    near_floor = counts[0] / len(margins_db)
    return SignalLoss(float(losses[likelihoods.argmax()]), float(max(losses[plausible].max(), near_floor)))


def _top_db(sf: int) -> int:
    return int(SATURATED_SNR_DB - SNR_FLOOR_DB[sf])


@cache
def _models(sf: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For log-normal and Rayleigh fading at each mean: the loss, and the log of each margin's share."""
    above_mean_db = np.array([0, *range(int(NEAR_FLOOR_DB), _top_db(sf) + 1)]) - _MEANS_DB[:, None]
    log_normal = [np.vectorize(normal_cdf)(above_mean_db / spread_db) for spread_db in _SPREADS_DB]
    below = np.vstack([*log_normal, -np.expm1(-(10 ** (above_mean_db / 10)))])
    below = below[below[:, 0] < 0.99]
    shares = np.diff(below, append=1.0) / (1 - below[:, :1])
    # The small constant keeps one odd reading from deciding the fit.
    return below[:, 0], np.log(shares + 1e-3)
