"""ChirpStack's JSON events as the core's: v4, and both of v3's marshalers.

Keys match whatever their case or underscores. JSON omits zeros, so a missing number is 0.
"""

import base64
import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from ns_plugin.core.events import Join, Reception, Uplink
from ns_plugin.core.options import is_ours
from ns_plugin.errors import MalformedEvent
from ns_plugin.textfile import printable

#: `Uplink.unsupported` when the log does not say who heard it, as v3 may be set up.
NO_GATEWAYS = "no_gateway_data"
#: How many wrappers may lie around an event, such as MQTT's `{"topic": ..., "payload": ...}`.
MAX_WRAPPERS = 3
MAX_NAME = 100
#: The server's own times, best first. A gateway's clock may be anything.
_TIME_KEYS = ("time", "publishedat", "timestamp", "date")
#: 2000 to 2100. A clock that was never set shows 1970.
_EARLIEST, _LATEST = 946_684_800, 4_102_444_800
_EUI = re.compile("[0-9a-f]{16}")
_HEX = re.compile("(?:[0-9a-f]{2})+|(?:[0-9A-F]{2})+")
_EUI_SEPARATORS = str.maketrans("", "", ":- ")

Fields = dict[str, Any]


class Logged(NamedTuple):
    """An uplink or a join. Its time is 0 where the log gives none."""

    dev_eui: str
    event: Uplink | Join
    name: str
    region_id: str
    #: Its `cdlora.*` tags.
    tags: dict[str, str]


@lru_cache(maxsize=1024)
def _plain(key: str) -> str:
    return key.strip().lower().replace("_", "")


def _fields(value: Any) -> Fields:
    if not isinstance(value, dict):
        return {}
    return {_plain(key): each for key, each in value.items() if each is not None and len(key) < 32}


def unwrap(value: Any, wrappers: int = MAX_WRAPPERS) -> Iterator[Fields]:
    """The device events that a JSON value is, or holds."""
    fields = _fields(value)
    wrapper = "payload" in fields and "txinfo" not in fields
    if "deviceinfo" in fields or ("deveui" in fields and not wrapper):
        yield fields
    elif isinstance(value, dict | list) and wrappers:
        for member in value.values() if isinstance(value, dict) else value:
            yield from unwrap(member, wrappers - 1)
    elif isinstance(value, str) and value.startswith("{"):
        try:
            quoted = json.loads(value)
        except (ValueError, RecursionError):
            return
        yield from unwrap(quoted, wrappers)


def parse(fields: Fields) -> Logged | None:
    """None for the kinds that teach nothing: status, ack, txack, log, location."""
    is_v4 = "deviceinfo" in fields
    radio = "rxinfo" in fields or "txinfo" in fields
    is_txack = "gatewayid" in fields or "downlinkid" in fields
    is_join = (
        "devaddr" in fields and not (is_v4 and radio) and fields.keys().isdisjoint(("fcnt", "fport", "adr"))
    )
    if not is_join and (is_txack or not (radio or "fport" in fields)):
        return None
    info = _fields(fields["deviceinfo"]) if is_v4 else fields
    time, dev_addr = _time(fields), _text(fields.get("devaddr"))
    tags = info["tags"] if isinstance(info.get("tags"), dict) else {}
    return Logged(
        _eui(info.get("deveui")),
        Join(time, dev_addr) if is_join else _uplink(fields, time, dev_addr),
        _text(info.get("devicename")),
        _text(fields.get("regionconfigid") or fields.get("regioncommonname")),
        {_text(key): _text(value) for key, value in tags.items() if is_ours(key)},
    )


def _uplink(fields: Fields, time: float, dev_addr: str) -> Uplink:
    tx_info, rx_info = _fields(fields.get("txinfo")), fields.get("rxinfo", [])
    if not isinstance(rx_info, list) or not (tx_info or rx_info):
        raise MalformedEvent("an uplink without rxInfo and txInfo")
    receptions = tuple([_reception(_fields(each)) for each in rx_info])
    f_port = int(_number(fields.get("fport", 0), "fPort", 0, 255))
    return Uplink(
        time,
        int(_number(fields.get("fcnt", 0), "fCnt", 0, 2**32 - 1)),
        int(_number(fields.get("dr", tx_info.get("dr", 0)), "dr", 0, 15)),
        int(_number(tx_info.get("frequency", 0), "frequency", 0, 3e9)),
        receptions,
        _payload_size(fields.get("data")) if f_port else 0,
        str(fields.get("adr")).lower() in ("true", "1"),
        dev_addr,
        f_port=f_port,
        unsupported=_unsupported(fields, tx_info) or ("" if receptions else NO_GATEWAYS),
    )


def _unsupported(fields: Fields, tx_info: Fields) -> str:
    if "relayrxinfo" in fields:
        return "relayed"
    modulation = tx_info.get("modulation")
    kinds = (_plain(modulation[:32]),) if isinstance(modulation, str) else _fields(modulation)
    return "fsk" if "fsk" in kinds else "lr_fhss" if "lrfhss" in kinds else ""


def _reception(fields: Fields) -> Reception:
    if not fields:
        raise MalformedEvent("an uplink with a wrong rxInfo")
    return Reception(
        _text(fields.get("gatewayid") or fields.get("mac")),
        _number(fields.get("rssi", 0), "rssi", -300, 100),
        _number(fields.get("snr", fields.get("lorasnr", 0)), "snr", -100, 100),
    )


def _number(value: Any, key: str, low: float, high: float) -> float:
    try:
        if low <= (number := float(value)) <= high and not isinstance(value, bool):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise MalformedEvent(f"an uplink with a wrong {key}")


def _text(value: Any) -> str:
    return printable(value[:MAX_NAME]).strip() if isinstance(value, str) else ""


def _eui(value: Any) -> str:
    """Hex, or the base64 of v3's protobuf JSON."""
    text = _text(value)
    if len(text) == 12 and text.endswith("="):
        try:
            text = base64.urlsafe_b64decode(text).hex()
        except ValueError:
            text = ""
    text = text.lower().translate(_EUI_SEPARATORS)
    if not _EUI.fullmatch(text):
        raise MalformedEvent("an event with a wrong DevEUI")
    return text


def _payload_size(data: Any) -> int:
    """ChirpStack writes base64, which some archives turn into hex. A few letters could be either."""
    text = data.strip() if isinstance(data, str) else ""
    if (len(text) % 4 or (len(text) > 4 and text.strip("A"))) and _HEX.fullmatch(text):
        return min(len(text) // 2, 255)
    return min(len(text.rstrip("=")) * 3 // 4, 255)


def _time(fields: Fields) -> float:
    for key in _TIME_KEYS:
        if key in fields and (seconds := _seconds(fields[key])):
            return seconds
    rx_info = fields.get("rxinfo")
    return _seconds(_fields(rx_info[0]).get("nstime")) if rx_info and isinstance(rx_info, list) else 0.0


def _seconds(value: Any) -> float:
    """RFC 3339, or seconds or milliseconds since the epoch; else 0."""
    try:
        if isinstance(value, str) and ":" in value:
            moment = datetime.fromisoformat(value.strip().upper())
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        else:
            seconds = float(value) / (1000 if float(value) > _LATEST else 1)
    except (TypeError, ValueError, OverflowError):
        return 0.0
    return seconds if _EARLIEST <= seconds <= _LATEST else 0.0
