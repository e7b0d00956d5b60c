"""What a learning device is told about its recent uplinks, and when.

Every device knows Feedback, which covers 32 uplinks. One whose Answer is `extended` also knows the
Summary, which covers 96 and is sent sooner only when the link has changed.
"""

import math
from collections import defaultdict
from statistics import fmean, median

from node_sdk import frames
from ns_plugin.core.events import Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.sdk import changes
from ns_plugin.core.sdk.state import Sdk

#: In `Sdk.margins` and `Sdk.arrivals`: a lost frame, and a frequency that no survey has placed.
LOST, UNMAPPED = 255, 254
#: A device that has just started learning hears after this many uplinks, then twice as many, and so on.
FIRST_WINDOW = 8
MOST_DOUBLINGS = 4
#: The doublings that a change of the link takes the schedule back to.
DOUBLINGS_AFTER_CHANGE = 2
#: Interference can make a strong frame look far stronger. A margin counts as at most this above the median.
OUTLIER_DB = 8.0


def note(sdk: Sdk, margin_db: float, uplink: Uplink, outcome: Outcome) -> None:
    """Add an uplink and the gap before it. A frame that we or a gateway missed is not reported as lost."""
    gap = min(outcome.lost, frames.SUMMARY_WINDOW)
    if outcome.outage or outcome.unobserved:
        clear(sdk)
        gap = 0
    if outcome.outage >= FIRST_WINDOW:  # It may have taken the silence for a weaker link.
        sdk.feedbacks = 0
    margin = min(max(round(2 * margin_db), 0), LOST - 1)
    lost, window = bytes([LOST] * gap), frames.SUMMARY_WINDOW
    sdk.margins = (sdk.margins + lost + bytes([margin]))[-window:]
    sdk.arrivals = (sdk.arrivals + lost + bytes([_channel(sdk, uplink.frequency_hz)]))[-window:]
    changes.observe(sdk.changes, margin_db, gap)


def clear(sdk: Sdk) -> None:
    """Start a new window."""
    sdk.margins = sdk.arrivals = b""
    changes.restart(sdk.changes)


def is_due(sdk: Sdk, uplink: Uplink) -> bool:
    """Whether to send feedback now, if the budget allows."""
    waiting, window = len(sdk.margins), FIRST_WINDOW << sdk.feedbacks
    if sdk.extended and (sdk.active_survey is not None or sdk.surveyed):
        return waiting >= (1 if sdk.surveyed else frames.WINDOW)
    if not _takes_summaries(sdk):
        return waiting >= min(window, frames.WINDOW)
    if uplink.confirmed:  # Its next uplink most likely draws an acknowledgement, which can carry ours.
        window = min(window, frames.WINDOW)
    if waiting >= min(window, frames.SUMMARY_WINDOW) or changes.frames_since_change(sdk.changes):
        return True
    return waiting >= frames.SUMMARY_ARRIVALS <= sdk.arrivals.count(sdk.arrivals[-1])


def compose(sdk: Sdk, f_cnt: int) -> bytes:
    """The frame that covers the uplinks since the last one, up to `f_cnt`."""
    frame: frames.Feedback | frames.Summary
    sdk.feedbacks = min(sdk.feedbacks + 1, MOST_DOUBLINGS)
    if _takes_summaries(sdk) and sdk.active_survey is None and not sdk.surveyed:
        frame = _summary(sdk, f_cnt)
        if frame.changed:
            sdk.feedbacks = DOUBLINGS_AFTER_CHANGE
    else:
        frame = frames.Feedback.of(f_cnt, [None if half == LOST else half / 2 for half in sdk.margins])
    sdk.surveyed = False
    clear(sdk)
    return frame.encode()


def _takes_summaries(sdk: Sdk) -> bool:
    """A Summary names channels 0 to 7 by the device's own numbers, and the paper's bandit cannot use one."""
    if not (sdk.finds_best_channel and sdk.arrivals):
        return False
    return not sdk.can_pick_channels or (sdk.channel_mask < 1 << 8 and bool(sdk.frequencies_hz))


def _channel(sdk: Sdk, frequency_hz: int) -> int:
    if not sdk.can_pick_channels:  # It learns all its channels as one.
        return 0
    for index, hz in sdk.frequencies_hz.items():
        if hz == frequency_hz:
            return index
    return UNMAPPED


def _summary(sdk: Sdk, f_cnt: int) -> frames.Summary:
    changed = changes.frames_since_change(sdk.changes)
    count = min(changed or frames.SUMMARY_WINDOW, len(sdk.arrivals), len(sdk.margins))
    heard: defaultdict[int, list[float]] = defaultdict(list)
    covered = lost = 0
    for channel, half_db in zip(sdk.arrivals[::-1][:count], sdk.margins[::-1], strict=False):
        if len(heard.get(channel, ())) == frames.SUMMARY_ARRIVALS:
            break
        covered += 1
        lost += channel == LOST
        if channel < UNMAPPED:
            heard[channel].append(half_db / 2)
    listed = sorted(heard, key=lambda channel: -len(heard[channel]))[: frames.SUMMARY_CHANNELS]
    for channel in listed:
        ceiling_db = median(heard[channel]) + OUTLIER_DB
        heard[channel] = [min(margin, ceiling_db) for margin in heard[channel]]
    channels = {channel: (len(heard[channel]), fmean(heard[channel])) for channel in listed}
    squares = sum(
        (margin - mean) ** 2 for channel, (_, mean) in channels.items() for margin in heard[channel]
    )
    freedom = sum(arrived - 1 for arrived, _ in channels.values())
    return frames.Summary(f_cnt, covered, lost, channels, math.sqrt(squares / max(freedom, 1)), changed > 0)
