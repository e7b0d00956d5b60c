"""The difference between two randomised groups of devices, with its uncertainty.

Each device is one observation: its frames share a link, and so are not independent. What a device did
before the trial explains most of how devices differ, and is regressed out (analysis of covariance).
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MIN_DEVICES = 5
#: The earlier figures are not used if one device would weigh more than this in its own fitted value.
_MAX_LEVERAGE = 0.5
_Z = NormalDist().inv_cdf(0.975)

Values = NDArray[np.float64]


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float


def contrast(
    values: Values, steered: NDArray[np.bool_], before: Values, least_variance: float = 0.0
) -> Interval | None:
    """The mean of `values` where `steered`, less the mean elsewhere. `before` is NaN where not known."""
    smaller = int(min(steered.sum(), (~steered).sum()))
    if smaller < MIN_DEVICES:
        return None
    design = np.column_stack([np.ones(len(values)), steered])
    if not np.isnan(before).all():
        fuller = np.column_stack([design, np.nan_to_num(before - np.nanmean(before))])
        if np.linalg.matrix_rank(fuller) == 3 and _leverage(fuller).max() <= _MAX_LEVERAGE:
            design = fuller
    weights = np.linalg.pinv(design)
    residuals = values - design @ (weights @ values)
    # HC3 allows for groups of unequal size and spread, and errs on the wide side when they are small.
    variance = float(((weights[1] * residuals / (1 - _leverage(design))) ** 2).sum())
    value, half = (
        float(weights[1] @ values),
        student_t(smaller - 1) * math.sqrt(max(variance, least_variance)),
    )
    return Interval(value, value - half, value + half)


def _leverage(design: Values) -> Values:
    leverage: Values = (design * np.linalg.pinv(design).T).sum(axis=1)
    return leverage


def student_t(freedom: int) -> float:
    """Student's 97.5th percentile, by the Cornish-Fisher expansion: good to 0.001 from 4 degrees up."""
    z = _Z
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return float(sum(term / freedom**power for power, term in enumerate(terms)))
