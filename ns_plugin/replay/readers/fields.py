"""What all readers share: the event that they give, and checked values from a record's fields."""

import base64
import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from ns_plugin.core import Downlink, Join, Reception, Uplink
from ns_plugin.errors import MalformedEvent
from ns_plugin.textfile import printable

#: Values of `Uplink.unsupported`: the log does not say who heard it, or at which data rate.
NO_GATEWAYS, NO_DATA_RATE = "no_gateway_data", "no_data_rate"
MAX_NAME = 100
#: The field in which `events.unwrap` leaves the topic and time that were saved beside a record.
CONTEXT = "saved with"
#: Taken where a log hides the payload's size: the most that every region allows at every data rate.
ASSUMED_PAYLOAD_BYTES = 11
SIZE_UNKNOWN = f"The log hides payload sizes, so energy is for {ASSUMED_PAYLOAD_BYTES} bytes."
#: 2000 to 2100. A clock that was never set shows 1970.
_EARLIEST, _LATEST = 946_684_800, 4_102_444_800
_EUI = re.compile("[0-9a-f]{16}")
_HEX = re.compile("(?:[0-9a-f]{2})+|(?:[0-9A-F]{2})+")
#: PostgreSQL's `\x01` (`\\x01` in COPY's text format), and DBeaver's `0x01` and `decode('01','hex')`.
MARKED_HEX = re.compile(r"(?:\\+x|0x|decode\(')((?:[0-9a-fA-F]{2})*)(?:', ?'hex'\))?")
_EUI_SEPARATORS = str.maketrans("", "", ":- ")
_KEY_SEPARATORS = str.maketrans("", "", "_- ")
#: Bytes that were not UTF-8, as `text.decoded` keeps them.
_UNDECODED = dict.fromkeys(range(0xDC80, 0xDD00), "\ufffd")
_ZONE = re.compile(r" (?:UTC|GMT)$| (?=[+-]\d)")
_SAVED_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(?:Z|[+-][\d:]+)?|(?<![\w/])1\d{9}(?![\w/])")

Fields = dict[str, Any]


class LoraRate(NamedTuple):
    """A data rate as a log states it. Only the region can turn it into a DR number."""

    sf: int
    bandwidth_khz: int


class LoggedEvent(NamedTuple):
    """One event, whatever the format. Its time is 0 where the log gives none."""

    #: What the device goes by: its DevEUI, unless `identified_by` says otherwise.
    dev_eui: str
    event: Uplink | Join | Downlink
    name: str
    region_id: str
    #: Its `cdlora.*` tags.
    tags: dict[str, str]
    #: An uplink's stated rate, and whether `event.dr` is stated too. If not, it is worked out from `rate`.
    rate: LoraRate | None = None
    has_dr: bool = True
    identified_by: str = "dev_eui"
    #: Sentences for the reader of the result, on what had to be assumed.
    caveats: tuple[str, ...] = ()
    #: For a date such as 3/4/2025, its times if the day comes first and if the month does; 0 if impossible.
    ambiguous_times: tuple[float, float] | None = None


@lru_cache(maxsize=1024)
def plain(key: str) -> str:
    """A key or a column's name without its case and separators."""
    return key.strip().lower().translate(_KEY_SEPARATORS)


def fields_of(value: Any) -> Fields:
    """An object's members by their `plain` keys, without the nulls."""
    if not isinstance(value, dict):
        return {}
    return {plain(key): each for key, each in value.items() if each is not None and len(key) < 32}


def number(value: Any, key: str, low: float, high: float) -> float:
    try:
        if low <= (result := float(value)) <= high and not isinstance(value, bool):
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    raise MalformedEvent(f"an uplink with a wrong {key}")


def frame_counter(fields: Fields) -> int:
    """JSON omits zeros, so a missing counter is 0."""
    if not (counter := number(fields.get("fcnt", 0), "fCnt", 0, 2**32 - 1)).is_integer():
        raise MalformedEvent("an uplink with a wrong fCnt")
    return int(counter)


def text(value: Any) -> str:
    if not isinstance(value, str):
        return ""
    if not (start := value[:MAX_NAME]).isascii():
        start = unicodedata.normalize("NFC", start.translate(_UNDECODED))
    return printable(start).strip()


def eui(value: Any) -> str:
    """A DevEUI from hex, or from the base64 of ChirpStack v3's protobuf JSON."""
    given = text(value)
    if len(given) == 12 and given.endswith("="):
        try:
            given = base64.urlsafe_b64decode(given).hex()
        except ValueError:
            given = ""
    given = given.lower().translate(_EUI_SEPARATORS).removeprefix("\\x")
    if not _EUI.fullmatch(given):
        raise MalformedEvent("an event with a wrong DevEUI")
    return given


def payload_size(data: Any) -> int:
    """Servers write base64, which databases and archives may turn into hex. A few letters could be either."""
    given = data.strip() if isinstance(data, str) else ""
    if marked := MARKED_HEX.fullmatch(given):
        # Base64 can begin with 0x too, but then it has letters that hex lacks.
        return min(len(marked[1]) // 2, 255)
    if (len(given) % 4 or (len(given) > 4 and given.strip("A"))) and _HEX.fullmatch(given):
        return min(len(given) // 2, 255)
    return min(len(given.rstrip("=")) * 3 // 4, 255)


def lora_rate(sf: Any, bandwidth: Any) -> LoraRate | None:
    """None unless a spreading factor is stated. The bandwidth is in Hz or kHz; 125 kHz if left out."""
    if not sf:
        return None
    width = number(bandwidth or 125, "bandwidth", 1, 2e6)
    return LoraRate(
        int(number(sf, "spreading factor", 1, 12)), round(width / 1000 if width > 2000 else width)
    )


def receptions(listed: Any, key: str, gateway: Callable[[Fields], Any]) -> tuple[Reception, ...]:
    """The gateways' readings. JSON omits an SNR of 0, but an entry with no RSSI either measured nothing."""
    if not isinstance(listed, list):
        raise MalformedEvent(f"an uplink with a wrong {key}")
    found = []
    for fields in map(fields_of, listed):
        if not fields:
            raise MalformedEvent(f"an uplink with a wrong {key}")
        rssi, snr = fields.get("rssi", fields.get("channelrssi")), fields.get("snr", fields.get("lorasnr"))
        if rssi is not None or snr is not None:
            levels = number(rssi or 0, "rssi", -300, 100), number(snr or 0, "snr", -100, 100)
            found.append(Reception(text(gateway(fields)), *levels))
    return tuple(found)


def seconds(value: Any) -> float:
    """RFC 3339, also as SQL tools write it, or seconds or milliseconds since the epoch; else 0."""
    try:
        if isinstance(value, str) and ":" in value:
            given = value.strip().upper()
            moment = datetime.fromisoformat(_ZONE.sub("", given) if " " in given else given)
            result = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        else:
            result = float(value) / (1000 if float(value) > _LATEST else 1)
    except (TypeError, ValueError, OverflowError):
        return 0.0
    return result if _EARLIEST <= result <= _LATEST else 0.0


def saved_time(fields: Fields) -> float:
    """The time that whoever saved the record wrote beside it, or 0."""
    found = _SAVED_TIME.search(fields.get(CONTEXT, ""))
    return seconds(found[0]) if found else 0.0
