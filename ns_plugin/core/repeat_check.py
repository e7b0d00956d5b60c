"""A sequential test of whether a device's repeats do any good.

Some stacks accept NbTrans and send each frame once, and no event shows it. Their loss looks like that of a
weaker link. So a device that still loses frames with repeats is set, once, to send without them. If its
repeats work, its loss rises at once, and the test ends after about three lost frames.
"""

from math import log

from ns_plugin.core.calibration import Calibration, Measurement
from ns_plugin.core.events import Setting
from ns_plugin.core.link import Link

#: The test needs this many frames with repeats, and this many of them lost.
LEAST_FRAMES, LEAST_LOST = 64, 4
#: It is run only if the predicted loss without repeats is this many times the measured loss with them.
LEAST_RATIO = 1.8
#: The log-likelihood ratios at which it ends for and against repeats, and the frames at which it ends anyway.
FOR_REPEATS, AGAINST_REPEATS, MAX_FRAMES = 2.0, -4.0, 96
#: Repeats that did no good may be tried again after this many frames.
RETRY_FRAMES = 4096
#: The most by which the mean level of a steady link varies.
STEADY_VARIANCE_DB2 = 1.5


def suits(link: Link) -> bool:
    """Loss is compared before and after, so the link must be steady: a better spell would mislead."""
    return link.weak is None and link.trend.variance_db2 < STEADY_VARIANCE_DB2


def setting_to_test(calibration: Calibration) -> Setting | None:
    """The setting without repeats, if the test is due or under way."""
    repeated = _under_test(calibration)
    return None if repeated is None else repeated.setting._replace(nb_trans=1)


def judge(calibration: Calibration) -> bool:
    """Call after counting a frame. True when that ends the test."""
    if calibration.repeats_retry_in:
        calibration.repeats_retry_in -= 1
        return False
    now = calibration.measurements[0]
    if now.setting.nb_trans > 1 or (repeated := _under_test(calibration)) is None:
        return False
    same, higher = _losses(calibration, repeated)
    ratio = now.lost * log(higher / same) + (now.frames - now.lost) * log((1 - higher) / (1 - same))
    if ratio <= AGAINST_REPEATS:
        calibration.repeats_retry_in = RETRY_FRAMES
        calibration.measurements.remove(repeated)  # Its prediction assumed repeats.
    elif ratio >= FOR_REPEATS or now.frames >= MAX_FRAMES:
        calibration.repeats_checked = True
    else:
        return False
    return True


def _under_test(calibration: Calibration) -> Measurement | None:
    """The counts with repeats: at the setting in use, or at the last one if only the repeats differ."""
    measurements = calibration.measurements
    if calibration.repeats_checked or calibration.repeats_retry_in or not measurements:
        return None
    repeated = now = measurements[0]
    if now.setting.nb_trans == 1:
        if len(measurements) < 2 or measurements[1].setting[:2] != now.setting[:2]:
            return None
        repeated = measurements[1]
    # Counts shrink when their setting is left, so a test under way asks for less.
    share = 1.0 if repeated is now else 0.25
    if repeated.frames < share * LEAST_FRAMES or repeated.lost < share * LEAST_LOST:
        return None
    same, higher = _losses(calibration, repeated)
    return repeated if higher > (LEAST_RATIO if repeated is now else 1.2) * same else None


def _losses(calibration: Calibration, repeated: Measurement) -> tuple[float, float]:
    """The loss without repeats: if they do no good, and if they do as predicted."""
    correction = calibration.correction
    predicted = repeated.miss if correction is None else correction.frames_lost(repeated.miss, 1)
    return repeated.lost / repeated.frames, min(predicted, 0.99)
