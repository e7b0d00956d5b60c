"""Uplink and join events: as protobuf, and as the API's JSON."""

import re
from typing import TypeVar

import msgspec
from chirpstack_api import api, integration
from google.protobuf.message import DecodeError

from ns_plugin.chirpstack import event_json, tags
from ns_plugin.chirpstack.entries import Entry, Origin
from ns_plugin.core import Join, Reception, Uplink, trial
from ns_plugin.errors import MalformedEvent

MAX_EVENT_BYTES = 256 * 1024
_MODULATIONS = {"lora": "lora", "fsk": "fsk", "lrFhss": "lr_fhss"}
_EUI = re.compile("[0-9a-f]{16}")
_Text = TypeVar("_Text", str, bytes)
_Shape = TypeVar("_Shape")


def from_protobuf(kind: bytes, raw: bytes, time: float, late: bool) -> Entry | None:
    """One entry of `device:stream:event`; None for the kinds that we have no use for."""
    try:
        if kind == b"up":
            event = integration.UplinkEvent.FromString(checked_size(raw))
            tx_info, relayed = event.tx_info, event.HasField("relay_rx_info")
            modulation = "relayed" if relayed else tx_info.modulation.WhichOneof("parameters")
            return _uplink(event, tx_info.frequency, modulation, time, late)
        if kind == b"join":
            return _join(integration.JoinEvent.FromString(checked_size(raw)), time)
    except DecodeError as error:
        raise MalformedEvent(f"event: {error}") from None
    return None


def from_log_item(item: api.LogItem, time: float, late: bool) -> Entry | None:
    """One item of `StreamDeviceEvents`."""
    if item.description == "up":
        event = parse_json(item.body, event_json.UplinkEvent)
        named = _MODULATIONS.get(next(iter(event.tx_info.modulation), ""))
        modulation = named if event.relay_rx_info is None else "relayed"
        return _uplink(event, event.tx_info.frequency, modulation, time, late)
    if item.description == "join":
        return _join(parse_json(item.body, event_json.JoinEvent), time)
    return None


def parse_json(text: str, shape: type[_Shape]) -> _Shape:
    try:
        return msgspec.json.decode(checked_size(text), type=shape)
    except (msgspec.DecodeError, RecursionError) as error:
        raise MalformedEvent(f"JSON: {error}") from None


def checked_size(raw: _Text) -> _Text:
    if len(raw) > MAX_EVENT_BYTES:
        raise MalformedEvent(f"{len(raw)} bytes, over the limit of {MAX_EVENT_BYTES}")
    return raw


def checked_eui(text: str) -> str:
    if not _EUI.fullmatch(text):
        raise MalformedEvent(f"{text[:40]!r} is not a DevEUI")
    return text


def _join(event: event_json.JoinEvent, time: float) -> Entry:
    return _entry(event.device_info, Join(time, event.dev_addr), event.region_config_id)


def _uplink(
    event: event_json.UplinkEvent, frequency_hz: int, modulation: str | None, time: float, late: bool
) -> Entry:
    """`event` may as well be the protobuf."""
    receptions = []
    for rx in event.rx_info[:]:  # A slice is much quicker to walk than the container.
        rssi, snr = rx.rssi, rx.snr
        if not (-100 < snr < 100 and -300 < rssi < 100):
            raise MalformedEvent(f"uplink with RSSI {rssi} and SNR {snr}")
        receptions.append(Reception(rx.gateway_id, rssi, snr))
    dr, f_port, data = event.dr, event.f_port, event.data
    if not receptions or dr > 15:
        raise MalformedEvent("uplink with no gateway or an impossible data rate")
    if modulation is None:
        raise MalformedEvent("uplink with no modulation")
    uplink = Uplink(
        time,
        event.f_cnt,
        dr,
        frequency_hz,
        tuple(receptions),
        len(data) if f_port else 0,
        event.adr,
        event.dev_addr,
        event.confirmed,
        None,
        f_port,
        data,
        "" if modulation == "lora" else modulation,
        late,
        event.deduplication_id[:8],  # Enough of a random UUID to tell two events apart.
    )
    # Older releases name the region configuration only for each gateway.
    config_id = event.region_config_id or event.rx_info[0].metadata.get("region_config_id", "")
    return _entry(event.device_info, uplink, config_id)


def _entry(info: event_json.DeviceInfo, event: Join | Uplink, config_id: str) -> Entry:
    dev_eui, spelt = checked_eui(info.dev_eui), tags.ours(info.tags) if info.tags else ()
    ours, disagree, in_trial = spelt, False, ""
    if spelt:
        ours, disagree = tags.unify(spelt)
        ours, in_trial = trial.resolve(dev_eui, ours)
    origin = Origin(
        info.device_name,
        info.application_id,
        info.application_name,
        info.device_profile_id,
        ours,
        in_trial,
        config_id,
    )
    return Entry(dev_eui, event, origin, info.tenant_id, spelt if disagree else ())
