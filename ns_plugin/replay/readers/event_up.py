"""A row of `event_up`, the table of ChirpStack's PostgreSQL integration.

A row holds the same as an uplink event. This undoes what SQL tools and spreadsheets do to its cells,
and leaves the rest to the reader of events.
"""

import json
import re
from contextlib import suppress
from typing import Any

from msgspec import structs

from ns_plugin.core import Uplink
from ns_plugin.errors import MalformedEvent
from ns_plugin.replay.objects import decode_leniently
from ns_plugin.replay.readers import chirpstack
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, LoggedEvent

#: A spreadsheet writes FALSE in its own language.
_FALSE = {"f", "false", "0", "no", "falsch", "faux", "falso", "onwaar", "falskt", "epätosi", "fałsz", "ложь"}
#: What pgAdmin and others write in place of a bytea.
_PLACEHOLDER = re.compile(r"[\[<]?(?:binary data|blob|null|\d+ bytes)[\]>]?", re.IGNORECASE)
_BASE64_OR_HEX = re.compile(r"(?:[\w+/-]{4})*(?:[\w+/-]{2}==|[\w+/-]{3}=)?|(?:[0-9a-fA-F]{2})+", re.ASCII)
#: One byte of a bytea that is written as text, by DBeaver or with `bytea_output = escape`.
_BYTE = re.compile(r"\\+[0-3][0-7]{2}|\\u[0-9a-fA-F]{4}|\\.|.", re.DOTALL)
#: How pgAdmin, DBeaver and COPY write an empty cell.
_NULLS = ("NULL", "[NULL]", "[null]", "\\N")
#: A spreadsheet's 12,345, 12.345, 12 345 or 12'345.
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}(?:[,.'\u2019\s]\d{3})+")
_ROUNDED = re.compile(r"\d(?:[.,]\d+)?E[+-]\d+", re.IGNORECASE)
_LOCAL_TIME = re.compile(
    r"(\d{1,4})([-./]) ?(\d\d?)\2 ?(\d{1,4})\.?,? +(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)?\s*([AP]M)?", re.IGNORECASE
)
#: A spreadsheet counts days from 30 December 1899.
_SERIAL_DAY_OF_EPOCH = 25_569
_SIZE_FROM_TEXT = "Payloads were exported as raw text, so their sizes, and the energy, may be a little off."
_EUI_ROUNDED = (
    "A spreadsheet has rounded DevEUIs to numbers such as 1.2E+15, so those devices go by name. "
    "The export as it was before has them whole."
)
_TIME_UNREAD = "Times in the log that are not like 2025-03-31 08:10:00 could not be read."


def matches(fields: Fields) -> bool:
    """v3's events have a DevEUI and a counter at the top too, but none of the rest."""
    is_row = "time" in fields or "payloadsize" in fields or isinstance(fields.get("rxinfo"), str)
    return is_row and "deveui" in fields and "fcnt" in fields and "payload" not in fields


def parse(fields: Fields) -> LoggedEvent | None:
    fields = {key: "" if value in _NULLS else value for key, value in fields.items()}
    if isinstance(counter := fields["fcnt"], str) and _GROUPED_DIGITS.fullmatch(counter):
        fields["fcnt"] = re.sub(r"\D", "", counter)
    dev_eui = read.text(fields["deveui"])
    is_rounded = bool(_ROUNDED.fullmatch(dev_eui))
    time, ambiguous_times = _time(fields.get("time"))
    event = {
        **{key: value for key, value in fields.items() if value != "" or key == "fcnt"},
        **{key: _json(fields[key], key) for key in ("rxinfo", "txinfo", "tags") if fields.get(key)},
        "deveui": "0" * 16 if is_rounded else _with_leading_zeros(dev_eui, 16),
        "devaddr": _with_leading_zeros(read.text(fields.get("devaddr")), 8),
        "adr": str(fields.get("adr")).lower() not in _FALSE,
        "time": time,
    }
    event.setdefault("fport", 1)
    logged = chirpstack.parse(event)
    if logged is None or not isinstance(uplink := logged.event, Uplink):
        return logged
    size, caveats = _payload_size(fields) if uplink.f_port else (0, ())
    if is_rounded:
        if not logged.name:
            raise MalformedEvent("an event whose DevEUI a spreadsheet has rounded")
        logged = logged._replace(dev_eui=f"{logged.name} {dev_eui}", identified_by="name")
        caveats += (_EUI_ROUNDED,)
    if uplink.time:  # Its gateways' `nsTime` settles an ambiguous date.
        ambiguous_times = None
    elif fields.get("time") and not ambiguous_times:
        caveats += (_TIME_UNREAD,)
    uplink = structs.replace(uplink, payload_size=size)
    return logged._replace(event=uplink, caveats=caveats, ambiguous_times=ambiguous_times)


def _json(cell: Any, key: str) -> Any:
    """A jsonb cell, which all but `row_to_json` write as text."""
    if not isinstance(cell, str):
        return cell
    with suppress(ValueError, RecursionError):
        try:
            return decode_leniently(cell)[0]
        except json.JSONDecodeError:  # COPY's text format doubles backslashes.
            return json.loads(cell.replace("\\\\", "\\"))
    raise MalformedEvent(f"an uplink with a wrong {key.replace('info', 'Info')}")


def _with_leading_zeros(cell: str, digits: int) -> str:
    """A spreadsheet takes an identifier without letters for a number."""
    return cell.zfill(digits) if cell.isdigit() else cell


def _payload_size(fields: Fields) -> tuple[int, tuple[str, ...]]:
    """The size, and a caveat if it is not exact."""
    if fields.get("payloadsize", "") != "":
        return int(read.number(fields["payloadsize"], "payload_size", 0, 255)), ()
    data = fields.get("data")
    if not isinstance(data, str) or _PLACEHOLDER.fullmatch(data):
        return read.ASSUMED_PAYLOAD_BYTES, (read.SIZE_UNKNOWN,)
    if read.MARKED_HEX.fullmatch(data) or _BASE64_OR_HEX.fullmatch(data):
        return read.payload_size(data), ()
    return min(len(_BYTE.findall(data[:2048])), 255), (_SIZE_FROM_TEXT,)


def _time(cell: Any) -> tuple[float, tuple[float, float] | None]:
    """The time, or 0; and for a date that may be day first or month first, both times."""
    if time := read.seconds(cell):
        return time, None
    given = read.text(str(cell))
    with suppress(ValueError):
        return read.seconds((float(given.replace(",", ".")) - _SERIAL_DAY_OF_EPOCH) * 86_400), None
    if (found := _LOCAL_TIME.match(given)) is None:
        return 0.0, None
    first, separator, second, last, hour, minute, rest, half = found.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)

    def on(year: str, month: str, day: str) -> float:
        return read.seconds(f"20{year[-2:]}-{month:0>2}-{day:0>2}T{hours:02}:{minute}{rest}")

    if len(first) == 4:
        return on(first, second, last), None
    if separator == ".":
        return on(last, second, first), None
    return 0.0, (on(last, second, first), on(last, first, second))
