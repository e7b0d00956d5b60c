"""The API's figures and names as the pages word them."""

import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.timestamp_pb2 import Timestamp
from markupsafe import Markup, escape

from ns_plugin.control.devices import SILENT
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Mode, Status
from ns_plugin.report.page import counted
from ns_plugin.textfile import printable

NOT_KNOWN = "\N{EN DASH}"
MODES = {
    Mode.OBSERVE: "Stock ADR decides; cdlora only watches.",
    Mode.CENTRALIZED: "cdlora steers unmodified devices.",
    Mode.HYBRID: "The node SDK learns, on channels that cdlora assigns.",
    Mode.DISTRIBUTED: "The node SDK learns everything on the device.",
}
_LIMITS = {
    "target_pdr": "the delivery target",
    "margin_db": "the least margin",
    "battery_mah_per_year": "the battery budget",
    "duty_cycle": "the duty cycle",
    "min_dr": "the slowest rate allowed",
    "max_dr": "the fastest rate allowed",
    "max_nb_trans": "the most copies allowed",
}
_TONES = {
    **dict.fromkeys(("steering", "acknowledged"), "good"),
    **dict.fromkeys(("observing", "waiting", "unsupported", "wanted", "sent"), "plain"),
    **dict.fromkeys(("adr_off", "ts004_protected", "unanswered"), "warn"),
    **dict.fromkeys(("incurable_loss", "rate_fixed", "rate_unstable", "counter_stuck"), "warn"),
    **dict.fromkeys(("low_pdr", "misconfigured", "weak_channel"), "warn"),
}


class Difference(NamedTuple):
    """A trial's estimate and its interval, in percent or in points."""

    value: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        return "better" if self.low > 0 else "worse" if self.high < 0 else "no clear difference"

    def place(self, number: float) -> str:
        """Where `number` lies on a line that has zero in the middle and holds the whole interval."""
        return f"{50 + 46 * number / (max(-self.low, self.high) or 1):.1f}%"


def difference(estimate: pb.Estimate, even: float) -> Difference:
    return Difference(*(100 * (number - even) for number in (estimate.value, estimate.low, estimate.high)))


def figure(message: Any, field: str, style: str) -> str:
    return format(getattr(message, field), style) if message.HasField(field) else NOT_KNOWN


def setting(shown: pb.Setting) -> str:
    if not shown.sf:
        return NOT_KNOWN
    copies = f", {shown.nb_trans}\N{NO-BREAK SPACE}copies" * (shown.nb_trans > 1)
    return f"SF{shown.sf}, {shown.power_dbm:z.0f}\N{NO-BREAK SPACE}dBm{copies}"


def duration(seconds: float) -> str:
    for size, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def ago(stamp: Timestamp) -> str:
    if not stamp.seconds:
        return NOT_KNOWN
    seconds = time.time() - stamp.seconds
    return f"{duration(seconds)} ago" if seconds >= 3 else "just now"


def sentence(text: str) -> Markup:
    """One of the API's messages, with a capital and a full stop, and with its commands set as code."""
    text = printable(text)
    text = text[:1].upper() + text[1:] if not text.startswith("cdlora") else text
    escaped = str(escape(text + "." * (text[-1:] not in ".?")))
    return Markup(re.sub(r"`(cdlora [a-zA-Z -]+)`", r"<code>\1</code>", escaped))


def limit_name(name: str) -> str:
    return _LIMITS.get(name, name)


FILTERS: dict[str, Callable[..., Any]] = {
    "ago": ago,
    "counted": counted,
    "difference": difference,
    "duration": duration,
    "figure": figure,
    "format_as": format,
    "limit_name": limit_name,
    "mhz": lambda hz: f"{hz / 1e6:.7g}",
    "sentence": sentence,
    "setting": setting,
    "tone": lambda word: _TONES.get(word, "bad"),
    "utc": lambda stamp: f"{stamp.ToDatetime():%Y-%m-%d %H:%M} UTC",
    "words": lambda name: name.replace("_", " "),
}
GLOBALS: dict[str, Any] = {"MODES": MODES, "STATUSES": [*Status, SILENT], "NOT_KNOWN": NOT_KNOWN}
