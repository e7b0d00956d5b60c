"""Batched feedback: which of a device's recent uplinks arrived, and with what margin."""

from node_sdk import frames
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.sdk.state import Sdk

LOST = 255
#: A device that has just started learning hears after this many uplinks, then twice as many.
FIRST_WINDOW = 8


def note(sdk: Sdk, margin_db: float, outcome: Outcome) -> None:
    """Add an uplink and the gap before it. A frame that we or a gateway missed is not reported as lost."""
    earlier = b"" if outcome.outage or outcome.unobserved else sdk.margins
    gap = 0 if outcome.outage or outcome.unobserved else min(outcome.lost, frames.WINDOW)
    margin = min(max(round(2 * margin_db), 0), LOST - 1)
    sdk.margins = (earlier + bytes([LOST] * gap + [margin]))[-frames.WINDOW :]


def is_due(sdk: Sdk) -> bool:
    return len(sdk.margins) >= min(FIRST_WINDOW << sdk.feedbacks, frames.WINDOW)


def compose(sdk: Sdk, f_cnt: int) -> bytes:
    """The frame that covers the uplinks since the last one, up to `f_cnt`."""
    margins = [None if margin == LOST else margin / 2 for margin in sdk.margins]
    sdk.margins, sdk.feedbacks = b"", min(sdk.feedbacks + 1, 2)
    return frames.Feedback.of(f_cnt, margins).encode()
