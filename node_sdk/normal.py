"""The standard normal distribution, as tables. A z-score is given in eighths."""

from node_sdk.fixed import clamp

# fmt: off
_TAIL = (
    2048, 1844, 1644, 1449, 1264, 1089, 928, 781, 650, 534, 433, 346, 274, 213, 164, 125, 93,
    69, 50, 36, 25, 18, 12, 8, 6, 4, 2, 2, 1, 1, 0,
)
_MILLS = (
    135, 128, 120, 113, 105, 98, 90, 83, 76, 69, 62, 55, 49, 43, 37, 31, 26,
    21, 16, 12, 9, 7, 4, 3, 2, 1, 1, 0, 0, 0, 0, 0, 0,
)
# fmt: on


def tail(eighths: int) -> int:
    """Return P(X > z) in Q12."""
    if eighths < 0:
        return 4096 - _TAIL[-eighths] if eighths > -30 else 4096
    return _TAIL[eighths] if eighths < 30 else 0


def below_zero(mean: int, deviation: int) -> int:
    """Return the Q12 chance that a normal variable is negative. `mean` is Q8 and `deviation` Q4."""
    return tail((mean // deviation + 1) >> 1)


def mills(eighths: int) -> int:
    """Return pdf(z) / cdf(z) in Q5, for z from -4 to 4: how far cutting off X < -z raises the mean."""
    return (_MILLS[(eighths + 32) >> 1] + _MILLS[(eighths + 33) >> 1]) >> 1


def shrinkage(eighths: int) -> int:
    """Return the share of the variance, in Q8, that cutting off X < -z takes away."""
    ratio = mills(eighths)
    return clamp(ratio * (ratio + 4 * eighths) >> 2, 0, 256)


def untruncated(mean: int, deviation: int) -> int:
    """Return the z-score, from -1/2 to 4, of a normal variable whose positive values have this mean.

    `mean` is Q8 and `deviation` Q4.
    """
    eighths = 32
    while eighths > -4 and (4 * eighths + mills(eighths) - 1) * deviation > 2 * mean:
        eighths -= 1
    return eighths
