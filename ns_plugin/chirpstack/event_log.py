"""Uplink and join events: as protobuf, and as the API's JSON."""

import re
from typing import Any, TypeVar

import msgspec
from chirpstack_api import api, integration
from google.protobuf import json_format
from google.protobuf.message import DecodeError

from ns_plugin.chirpstack.entries import Entry, Origin
from ns_plugin.core.events import Join, Reception, Uplink
from ns_plugin.core.options import is_ours
from ns_plugin.errors import MalformedEvent

MAX_EVENT_BYTES = 256 * 1024
_MESSAGES = {"up": integration.UplinkEvent, "join": integration.JoinEvent}
_EUI = re.compile("[0-9a-f]{16}")
_Text = TypeVar("_Text", str, bytes)


def from_protobuf(kind: bytes, raw: bytes, time: float, late: bool) -> Entry | None:
    """One entry of `device:stream:event`; None for the kinds that we have no use for."""
    try:
        if kind == b"up":
            return _uplink(integration.UplinkEvent.FromString(checked_size(raw)), time, late)
        if kind == b"join":
            return _join(integration.JoinEvent.FromString(checked_size(raw)), time)
    except DecodeError as error:
        raise MalformedEvent(f"event: {error}") from None
    return None


def from_log_item(item: api.LogItem, time: float, late: bool) -> Entry | None:
    """One item of `StreamDeviceEvents`."""
    message = _MESSAGES.get(item.description)
    if message is None:
        return None
    body = parse_json(item.body)
    body.pop("object", None)  # the application's decoded payload: none of our business
    try:
        event = json_format.ParseDict(body, message(), ignore_unknown_fields=True)
    except (json_format.ParseError, TypeError, ValueError) as error:
        raise MalformedEvent(f"event: {error}") from None
    return _uplink(event, time, late) if item.description == "up" else _join(event, time)


def parse_json(text: str) -> dict[str, Any]:
    try:
        return msgspec.json.decode(checked_size(text), type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError) as error:
        raise MalformedEvent(f"not a JSON object: {error}") from None


def checked_size(raw: _Text) -> _Text:
    if len(raw) > MAX_EVENT_BYTES:
        raise MalformedEvent(f"{len(raw)} bytes, over the limit of {MAX_EVENT_BYTES}")
    return raw


def checked_eui(text: str) -> str:
    if not _EUI.fullmatch(text):
        raise MalformedEvent(f"{text[:40]!r} is not a DevEUI")
    return text


def _join(event: integration.JoinEvent, time: float) -> Entry:
    info = event.device_info
    return Entry(checked_eui(info.dev_eui), Join(time, event.dev_addr), _origin(info))


def _uplink(event: integration.UplinkEvent, time: float, late: bool) -> Entry:
    receptions = tuple([Reception(rx.gateway_id, rx.rssi, rx.snr) for rx in event.rx_info])
    if not receptions or event.dr > 15:
        raise MalformedEvent("uplink with no gateway or an impossible data rate")
    for _, rssi, snr in receptions:
        if not (-100 < snr < 100 and -300 < rssi < 100):
            raise MalformedEvent(f"uplink with RSSI {rssi} and SNR {snr}")
    info, tx_info, f_port, data = event.device_info, event.tx_info, event.f_port, event.data
    modulation = tx_info.modulation.WhichOneof("parameters")
    if modulation is None:
        raise MalformedEvent("uplink with no modulation")
    uplink = Uplink(
        time,
        event.f_cnt,
        event.dr,
        tx_info.frequency,
        receptions,
        len(data) if f_port else 0,
        event.adr,
        event.dev_addr,
        event.confirmed,
        f_port=f_port,
        data=data,
        unsupported="relayed"
        if event.HasField("relay_rx_info")
        else ""
        if modulation == "lora"
        else modulation,
        late=late,
    )
    return Entry(checked_eui(info.dev_eui), uplink, _origin(info))


def _origin(info: integration.DeviceInfo) -> Origin:
    tags = info.tags
    ours = tuple(sorted([(key, tags[key]) for key in tags if is_ours(key)])) if tags else ()
    return Origin(info.device_name, info.application_id, info.application_name, info.device_profile_id, ours)
