"""Whether a learning device's link has changed since its last feedback: CUSUM tests on loss and margin.

The device may change its power after any feedback, so margins are compared only within one window.
"""

import math

from ns_plugin.core.sdk.state import ChangeTests, Cusum

#: Uplinks of a window that may still have been sent with the settings of the one before.
LAGGING_FRAMES = 2
#: Margins that a window needs before later ones are compared with their mean.
BASELINE_FRAMES = 4
#: Errors beyond the slack add up, in standard deviations; at the threshold the level has changed.
SLACK, LEVEL_THRESHOLD = 0.75, 6.0
LEAST_VARIANCE_DB2 = 4.0
#: The test on loss is for a rise by this share of the frames that now arrive, at this log-likelihood ratio.
LOSS_RISE, LOSS_THRESHOLD = 0.3, 6.5
LEAST_LOSS, MOST_LOSS = 0.015, 0.9
#: Frames over which the usual loss and the variance of margins are averaged.
MEMORY_FRAMES = 128


def observe(tests: ChangeTests, margin_db: float, lost: int) -> None:
    """Take an uplink, and the frames lost before it."""
    usual = min(max(tests.usual_loss, LEAST_LOSS), MOST_LOSS)
    if lost:
        _add(tests.loss, lost * math.log(1 + LOSS_RISE * (1 - usual) / usual), lost, LOSS_THRESHOLD)
    _add(tests.loss, math.log(1 - LOSS_RISE), 1, LOSS_THRESHOLD)
    tests.frames = min(tests.frames + lost + 1, MEMORY_FRAMES)
    # One long gap is an event, and no habit.
    tests.usual_loss += (min(lost, 4) - tests.usual_loss * (min(lost, 4) + 1)) / tests.frames
    tests.heard += 1
    readings = tests.heard - LAGGING_FRAMES
    if readings < 1:
        return
    error = margin_db - tests.mean_db
    tests.mean_db += error / readings
    if readings > BASELINE_FRAMES:
        variance = max(tests.variance_db2, LEAST_VARIANCE_DB2)
        score = min(max(error / math.sqrt(variance), -3.0), 3.0)
        _add(tests.rise, score - SLACK, lost + 1, LEVEL_THRESHOLD)
        _add(tests.fall, -score - SLACK, lost + 1, LEVEL_THRESHOLD)
        tests.variance_db2 += (score * score * variance - tests.variance_db2) / tests.frames


def frames_since_change(tests: ChangeTests) -> int:
    """The uplinks since the link changed, or 0 if it has not."""
    if tests.loss.total >= LOSS_THRESHOLD:
        return tests.loss.frames
    if tests.fall.total >= LEVEL_THRESHOLD:
        return tests.fall.frames
    return tests.rise.frames if tests.rise.total >= LEVEL_THRESHOLD else 0


def restart(tests: ChangeTests) -> None:
    """Begin a new window."""
    tests.heard, tests.loss, tests.rise, tests.fall = 0, Cusum(), Cusum(), Cusum()


def _add(test: Cusum, evidence: float, frames: int, threshold: float) -> None:
    test.total = min(max(test.total + evidence, 0.0), 2 * threshold)
    test.frames = test.frames + frames if test.total else 0
