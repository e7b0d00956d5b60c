"""LoRaWAN frames: the download of ChirpStack's "LoRaWAN frames" tab, and a gateway's MQTT topics.

A frame carries a DevAddr and no DevEUI. Unlike an event it shows LinkADRReq and LinkADRAns, which the
service's own reader of the frame log picks out.
"""

import base64
import json
import re
from typing import Any, NamedTuple

from ns_plugin.chirpstack.entries import Entry, UplinkFrame
from ns_plugin.core.events import Downlink, Mac, Uplink
from ns_plugin.errors import MalformedEvent
from ns_plugin.replay.readers import chirpstack
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, Logged, fields_of

#: The types of data frames, by the top three bits of MHDR.
_TYPES = {2: "UnconfirmedDataUp", 3: "UnconfirmedDataDown", 4: "ConfirmedDataUp", 5: "ConfirmedDataDown"}
#: MHDR and FHDR without FOpts; and the MIC.
_HEADER_BYTES, _MIC_BYTES = 8, 4
_ADR_BIT = 0x80
#: The frame log's reader wants a DevEUI, which is not used here.
_ANY_EUI = "f" * 16
_DEV_ADDR = re.compile("[0-9a-f]{8}")
_REGION_IN_TOPIC = re.compile(r"([\w-]{1,32})/gateway/")


class _DataFrame(NamedTuple):
    dev_addr: str
    f_cnt: int
    adr: bool
    f_port: int
    payload_size: int
    #: A downlink with its LinkADRReq, or an uplink's MAC commands; None if those are encrypted.
    commands: Downlink | Mac | None


def matches(fields: Fields) -> bool:
    frame = _first_item(fields).get("phypayload")
    return "fcnt" not in fields and (isinstance(frame, str) or "payload" in fields_of(frame))


def parse(fields: Fields) -> Logged | None:
    """None for joins, whose DevAddr a gateway cannot see, and for frames with a bad CRC."""
    item = _first_item(fields)
    rx_info = item.get("rxinfo", [])
    rx_info = rx_info if isinstance(rx_info, list) else [rx_info]
    first = fields_of(next(iter(rx_info), None))
    if first.get("crcstatus") == "BAD_CRC":
        return None
    phy = item["phypayload"]
    frame = _from_bytes(phy) if isinstance(phy, str) else _from_object(fields_of(phy))
    if frame is None:
        return None
    # The oldest gateway bridges keep the frequency and the rate in rxInfo.
    tx_info = fields_of(item.get("txinfo")) or first
    event: Uplink | Downlink
    if isinstance(frame.commands, Downlink):
        event = frame.commands
    else:
        time = read.seconds(first.get("nstime")) or read.saved_time(fields)
        event = Uplink(
            time or read.seconds(first.get("gwtime") or first.get("time")),
            frame.f_cnt,
            0,
            chirpstack.frequency_hz(tx_info),
            chirpstack.receptions(rx_info),
            frame.payload_size if frame.f_port else 0,
            frame.adr,
            frame.dev_addr,
            mac=frame.commands,
            f_port=frame.f_port,
            unsupported=chirpstack.other_modulation(tx_info),
        )
    topic = _REGION_IN_TOPIC.search(fields.get(read.CONTEXT, ""))
    named = fields_of(first.get("metadata")).get("regionconfigid") or (topic and topic[1])
    rate = chirpstack.stated_rate(tx_info)
    return Logged(
        frame.dev_addr, event, "", read.text(named), {}, rate, False, "dev_addr", (read.BY_DEV_ADDR,)
    )


def _first_item(fields: Fields) -> Fields:
    """A gateway's `command/down` lists one frame once for each receive window."""
    items = fields.get("items")
    is_command = isinstance(items, list) and items and "rxinfo" not in fields_of(items[0])
    return fields_of(fields["items"][0]) if is_command else fields


def _from_bytes(encoded: str) -> _DataFrame | None:
    """A frame as it was on the air, in base64."""
    # Imported late, as gRPC takes time and memory that other formats do not need.
    from chirpstack_api import stream

    from ns_plugin.chirpstack import frame_log

    try:
        phy = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        raise MalformedEvent("a frame whose phyPayload is not base64") from None
    if not phy or phy[0] >> 5 not in _TYPES:
        return None
    if len(phy) < (end := _HEADER_BYTES + (sum(phy[5:6]) & 0x0F)) + _MIC_BYTES:
        raise MalformedEvent("a frame that is shorter than its header")
    is_up, body = _TYPES[phy[0] >> 5].endswith("Up"), phy[end:-_MIC_BYTES]
    # MAC commands on FPort 0 are encrypted, so the reader is not shown them.
    is_hidden = body[:1] == b"\0"
    shown = phy[:end] + phy[-_MIC_BYTES:] if is_hidden else phy
    log = (stream.UplinkFrameLog if is_up else stream.DownlinkFrameLog)(phy_payload=shown, dev_eui=_ANY_EUI)
    entry = frame_log.from_protobuf(b"up" if is_up else b"down", log.SerializeToString(), 0.0)
    commands = _commands(entry, is_hidden)
    f_cnt, size = int.from_bytes(phy[6:8], "little"), min(len(body[1:]), 255)
    return _DataFrame(phy[4:0:-1].hex(), f_cnt, bool(phy[5] & _ADR_BIT), sum(body[:1]), size, commands)


def _from_object(phy: Fields) -> _DataFrame | None:
    """A frame as ChirpStack has decoded it. Older versions call its type `m_type`, newer ones `f_type`."""
    from chirpstack_api import api

    from ns_plugin.chirpstack import frame_log

    mhdr, payload = fields_of(phy.get("mhdr")), fields_of(phy["payload"])
    if (kind := mhdr.get("ftype") or mhdr.get("mtype")) not in _TYPES.values():
        return None
    header = fields_of(payload.get("fhdr"))
    flags, dev_addr = fields_of(header.get("fctrl")), read.text(header.get("devaddr")).lower()
    if not _DEV_ADDR.fullmatch(dev_addr):
        raise MalformedEvent("a frame with a wrong DevAddr")
    f_cnt, f_port = read.frame_counter(header), int(read.number(payload.get("fport", 0), "fPort", 0, 255))
    options, carried = header.get("fopts", []), payload.get("frmpayload", "")
    # A gateway's tab has no keys, and shows the commands that it cannot read as hex or as `Raw`.
    is_hidden = (not f_port and isinstance(carried, str) and bool(carried)) or not _is_readable(options)
    shown = {
        "fhdr": {
            "f_cnt": f_cnt,
            "f_ctrl": {"adr_ack_req": flags.get("adrackreq") is True},
            "f_opts": [] if is_hidden else options,
        },
        "f_port": payload.get("fport"),
        "frm_payload": carried,
    }
    body = json.dumps({"phy_payload": {"payload": shown}, "tx_info": {"modulation": {}}})
    item = api.LogItem(description=kind, body=body, properties={"Gateway ID": ""})
    try:
        entry = frame_log.from_log_item(_ANY_EUI, item, 0.0)
    except (MalformedEvent, OverflowError):
        raise MalformedEvent("a frame with wrong MAC commands") from None
    commands = _commands(entry, is_hidden)
    size = min(len(carried) // 2, 255) if isinstance(carried, str) else 0
    return _DataFrame(dev_addr, f_cnt, flags.get("adr") is True, f_port, size, commands)


def _commands(entry: Entry | None, is_hidden: bool) -> Downlink | Mac | None:
    seen = entry and entry.event
    if isinstance(seen, UplinkFrame):
        return None if is_hidden else seen.mac
    return seen if isinstance(seen, Downlink) else None


def _is_readable(options: Any) -> bool:
    return isinstance(options, list) and not any("raw" in fields_of(command) for command in options)
