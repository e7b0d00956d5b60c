"""LoRaWAN frames: the download of ChirpStack's "LoRaWAN frames" tab, and a gateway's MQTT topics.

A frame carries a DevAddr and no DevEUI. Unlike an event it shows LinkADRReq and LinkADRAns.
"""

import re

from ns_plugin.core import Downlink, Uplink
from ns_plugin.replay.readers import chirpstack, phy_payload
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, LoggedEvent, fields_of

_REGION_IN_TOPIC = re.compile(r"([\w-]{1,32})/gateway/")


def matches(fields: Fields) -> bool:
    frame = _first_item(fields).get("phypayload")
    is_frame = "fcnt" not in fields and (isinstance(frame, str) or "payload" in fields_of(frame))
    is_ack_or_stats = ("downlinkid" in fields and "items" in fields) or "rxpacketsreceived" in fields
    return is_frame or is_ack_or_stats


def parse(fields: Fields) -> LoggedEvent | None:
    """None for a gateway's other messages, joins, and frames with a bad CRC."""
    item = _first_item(fields)
    rx_info = item.get("rxinfo", [])
    rx_info = rx_info if isinstance(rx_info, list) else [rx_info]
    first, phy = fields_of(next(iter(rx_info), None)), item.get("phypayload")
    if first.get("crcstatus") == "BAD_CRC":
        return None
    frame = phy_payload.from_base64(phy) if isinstance(phy, str) else phy_payload.from_object(fields_of(phy))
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
    region_id = read.text(fields_of(first.get("metadata")).get("regionconfigid") or (topic and topic[1]))
    rate = chirpstack.stated_rate(tx_info)
    return LoggedEvent(frame.dev_addr, event, "", region_id, {}, rate, has_dr=False, identified_by="dev_addr")


def _first_item(fields: Fields) -> Fields:
    """A gateway's `command/down` lists one frame once for each receive window."""
    items = fields.get("items")
    is_command = isinstance(items, list) and items and "rxinfo" not in fields_of(items[0])
    return fields_of(fields["items"][0]) if is_command else fields
