"""What a Summary teaches: the service's counts and margins by channel, against what was sent."""

from node_sdk import normal
from node_sdk.bayes import Bayes
from node_sdk.belief import DB, LEAST_NOISE, MOST_NOISE, MOST_READINGS, OFFSET_VAR
from node_sdk.fixed import clamp, divide, indices, isqrt
from node_sdk.frames import SUMMARY_TOP_DB, Summary
from node_sdk.losses import MOST_COPIES, either

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    #: (channel, SF index, power level, copies) -> the frames that were sent so.
    Sent = dict[tuple[int, int, int, int], int]

_CHANGE_VAR = 4 * DB  # What the service's word that the link has changed adds to the gain's variance.
_MOST_MISSES = 8  # The lost frames of one channel that count as readings of its signal.
_REVERSION_VAR = 4 * DB  # With this much drift, a quarter of a deviation is expected to be gone.
_USUAL_SUMMARIES = 12
_FALL = 7 * DB  # On a steady link, a fall beyond this makes every channel worth another look.
# Frames over which a channel's loss is averaged: normally, and when it has clearly died or recovered.
_MEMORY, _SHORT_MEMORY = 48, 4
_CLEAR = 48 << 12  # The squared change in loss (Q12), times the frames behind it (Q4), that is clear.
_LOSSY, _DEAD = 2560, 3500
# Channels whose losses differ by this much say nothing about loss in general. Loss that takes a frame with
# all its repeats can make the channel of the repeats look over half dead, and must still be counted.
_UNEVEN = 2816


def teach(learner: Bayes, summary: Summary, sent: "Sent", counted: bool) -> None:
    """`counted` says that acknowledgements have already told which of the frames arrived."""
    if summary.changed:
        learner.widen(_CHANGE_VAR)
    _learn_margins(learner, summary, sent)
    if not counted and _learn_channels(learner, summary, sent) and not summary.changed:
        _learn_losses(learner, summary, sent)
    _expect_reversion(learner)


def _settings(learner: Bayes, sent: "Sent", channel: int) -> tuple[int, int, int]:
    """Return the frames that started on a channel, and the mean and variance of what their settings add."""
    frames = total = squares = 0
    for (first, sf, level, _), count in sent.items():
        if first == channel:
            halves = (learner.margin(channel, sf, level) - learner.margin(channel, 0, 0)) >> 7
            frames, total, squares = frames + count, total + count * halves, squares + count * halves * halves
    if not frames:
        return 0, 0, 0
    return frames, divide(total << 7, frames), ((frames * squares - total * total) << 6) // (frames * frames)


def _learn_margins(learner: Bayes, summary: Summary, sent: "Sent") -> None:
    """Only margins above zero are heard, which raises their mean and narrows their spread."""
    deviation = isqrt(learner.noise)
    readings = []
    weight = shift = unsure = freedom = kept = planned = 0
    # The busiest channel goes first, as the first reading moves the gain most.
    for _, channel in sorted((-arrived, channel) for channel, (arrived, _) in summary.channels.items()):
        arrived, margin_db = summary.channels[channel]
        frames, added, variance = _settings(learner, sent, channel)
        if not frames or not arrived:
            continue
        margin, expected = round(margin_db * DB), learner.margin(channel, 0, 0) + added
        if margin_db >= SUMMARY_TOP_DB and expected > margin:
            continue
        share = max(256 - normal.shrinkage(normal.untruncated(margin, deviation)), 100)
        margin = learner.untruncated(margin)
        readings.append((channel, margin - added, (learner.noise << 8) // (arrived * share)))
        weight += arrived
        shift += arrived * clamp(margin - expected, -48 * DB, 48 * DB)
        unsure += arrived * learner.offset_var[channel]
        freedom += arrived - 1
        kept += (arrived - 1) * share
        planned += (arrived - 1) * variance
    if not readings:
        return
    _learn_shift(learner, divide(shift, weight), (2 * learner.noise + unsure) // weight)
    for channel, margin, noise in readings:
        error = clamp(margin - learner.margin(channel, 0, 0), -48 * DB, 48 * DB)
        if error * error >> 8 > 9 * (learner.gain_var + learner.offset_var[channel] + noise):
            learner.offset_var[channel] = 2 * OFFSET_VAR
        learner.update(channel, noise + DB // 8, error, 256)
    if freedom >= 2:
        seen = max(round(summary.spread_db * 16) ** 2 - planned // freedom, 0)
        sample = clamp((seen << 8) // (kept // freedom), LEAST_NOISE, MOST_NOISE)
        learner.readings = min(learner.readings + freedom // 2, MOST_READINGS)
        learner.noise += divide((sample - learner.noise) * (freedom // 2), learner.readings)


def _learn_shift(learner: Bayes, shift: int, variance: int) -> None:
    """Learn from the mean error over all channels, which chance alone would give this `variance`."""
    square = shift * shift >> 8
    if square - variance > 6 * learner.gain_var:
        learner.widen(square)
    if shift < -_FALL - learner.drift_var:  # Only the channels in use may have fallen.
        learner.start_over()
    if learner.summaries:  # One step, however large, does not make a drifting link.
        moved = clamp(shift + learner.reverted, -8 * DB, 8 * DB)
        excess = clamp((moved * moved >> 8) - variance - DB // 2, 0, 4 * learner.drift_var + 2 * DB)
        learner.drift_var += (excess - learner.drift_var) >> 2


def _expected_arrivals(learner: Bayes, sent: "Sent") -> list[int]:
    """Return, in Q4, the arrivals that each channel would have if it lost only weak frames."""
    clear = [0] * learner.config.channels
    for (first, sf, level, copies), count in sent.items():
        weak = learner.weak((first, sf, level))
        clear[first] += count * (4096 - weak)
        miss = either(weak, learner.stray(first))
        repeats = 0 if copies == 1 else miss if copies == 2 else miss + (miss * miss >> 12)
        others = indices(learner.repeat_channels(first))
        for other in others:
            clear[other] += count * ((repeats * (4096 - weak) >> 12) // len(others))
    return [total >> 8 for total in clear]


def _learn_channels(learner: Bayes, summary: Summary, sent: "Sent") -> bool:
    """Compare each channel's arrivals with what its signal allows. Return whether the channels were alike."""
    unlisted = summary.count - summary.lost - sum(arrived for arrived, _ in summary.channels.values())
    samples = []
    least, most = 4096, 0
    for channel, expected in enumerate(_expected_arrivals(learner, sent)):
        settings = [(level, sf) for first, sf, level, _ in sent if first == channel]
        # The repeats that a channel took are themselves only expected, so it takes more of them to tell.
        if expected >= (16 if settings else 96) and (channel in summary.channels or not unlisted):
            arrived = summary.channels[channel][0] if channel in summary.channels else 0
            loss = max(4096 - (arrived << 16) // expected, -1024)
            samples.append((channel, expected, loss, settings))
            least, most = min(least, loss), max(most, loss)
    common = max(least, 0) if summary.changed else 0  # What all lost at once is put down to the signal.
    for channel, expected, loss, settings in samples:
        for _ in range(min(expected * common >> 16, _MOST_MISSES) if settings else 0):
            level, sf = max(settings)
            learner.too_weak((channel, sf, level))
        _learn_loss(learner, channel, loss - common, expected)
    return most - least < _UNEVEN


def _learn_loss(learner: Bayes, channel: int, loss: int, frames: int) -> None:
    error = loss - learner.loss[channel]
    clear = (error < 0 or loss > _DEAD) and (error * error >> 12) * frames > _CLEAR
    step = divide(error * frames, frames + 16 * (_SHORT_MEMORY if clear else _MEMORY))
    learner.loss[channel] = max(learner.loss[channel] + step, 0)
    if loss >= _LOSSY:
        learner.run[channel] = min(learner.run[channel] + 1 + clear, 4)
    elif loss < 1024:
        learner.run[channel] = 0


def _learn_losses(learner: Bayes, summary: Summary, sent: "Sent") -> None:
    """Deal the lost frames to those sent once, twice and three times, as the present fit expects."""
    frames, weak, expected = [0] * MOST_COPIES, [0] * MOST_COPIES, [0] * MOST_COPIES
    for (channel, sf, level, copies), count in sent.items():
        chance = learner.weak((channel, sf, level))
        frames[copies - 1] += count
        weak[copies - 1] += count * chance
        expected[copies - 1] += count * (learner.losses.of_frame(chance, copies) + 1)
    # The service takes a counter that the stack skipped for a lost frame.
    lost = max(summary.lost - summary.count + sum(frames), 0)
    for n in range(MOST_COPIES):
        share = min(lost * (expected[n] << 4) // sum(expected), frames[n] << 4)
        learner.losses.add(n + 1, frames[n], share, weak[n])


def _expect_reversion(learner: Bayes) -> None:
    """A link that keeps drifting also keeps coming back, so the next window will be nearer to the usual."""
    learner.summaries = min(learner.summaries + 1, _USUAL_SUMMARIES)
    learner.usual_gain += divide(learner.gain - learner.usual_gain, learner.summaries)
    away, drift_var = learner.usual_gain - learner.gain, learner.drift_var
    learner.reverted = divide(away * drift_var, 2 * (drift_var + _REVERSION_VAR))
    learner.gain += learner.reverted
    learner.widen(drift_var)
