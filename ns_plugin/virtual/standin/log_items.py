"""Events and frames in the JSON in which ChirpStack's InternalService streams them."""

import copy
from functools import lru_cache
from typing import Any

import msgspec
from chirpstack_api import api, integration
from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from ns_plugin.virtual import mac
from ns_plugin.virtual.frames import DataFrame, JoinRequest, Kind, kind_of
from ns_plugin.virtual.mac import Cid


def event_item(entry_id: str, kind: str, event: Any) -> Any:
    # ChirpStack's own event messages spell out zero values; the gateway's, nested in them, do not.
    bare, parts = copy.copy(event), {}
    for field, value in event.ListFields():
        if field.name == "rx_info":
            parts["rxInfo"] = [_as_json(reception) for reception in value]
        elif field.name in ("tx_info", "device_info"):
            parts[field.json_name] = _as_json(value, zeros=field.name == "device_info")
        else:
            continue
        bare.ClearField(field.name)
    body = MessageToDict(bare, always_print_fields_with_no_presence=True) | parts
    if body.get("regionConfigId") == "":  # An older release has no such field.
        del body["regionConfigId"]
    properties = {}
    if kind == "up":
        properties = {"DR": event.dr, "FPort": event.f_port, "FCnt": event.f_cnt, "Data": event.data.hex()}
    elif kind == "join":
        properties = {"DevAddr": event.dev_addr}
    elif kind == "log":
        properties = {"Level": integration.LogLevel.Name(event.level), "Code": body["code"]}
    return _item(entry_id, event.time, kind, body, properties)


def frame_item(entry_id: str, direction: str, log: Any, kind_key: str = "f_type") -> Any:
    phy, kind = log.phy_payload, kind_of(log.phy_payload)
    header = {kind_key: kind.name, "major": "LoRaWANR1"}
    body: dict[str, Any] = {
        "phy_payload": {"mhdr": header, "payload": _payload(kind, phy), "mic": list(phy[-4:])},
        "tx_info": _as_json(log.tx_info),
    }
    properties = {"DevAddr": log.dev_addr, "DevEUI": log.dev_eui}
    if direction == "up":
        body["rx_info"] = [_as_json(reception) for reception in log.rx_info]
    else:
        properties["Gateway ID"] = log.gateway_id
    return _item(entry_id, log.time, kind.name, body, properties)


def _as_json(message: Any, *, zeros: bool = False) -> Any:
    """Protobuf's JSON is slow, and these parts recur: in the event and the frame, or in every uplink."""
    return _converted(message.DESCRIPTOR, message.SerializeToString(), zeros)


@lru_cache(maxsize=4096)
def _converted(descriptor: Any, raw: bytes, zeros: bool) -> Any:
    message = GetMessageClass(descriptor).FromString(raw)
    return MessageToDict(message, always_print_fields_with_no_presence=zeros)


def _item(entry_id: str, time: Any, description: str, body: Any, properties: dict[str, Any]) -> Any:
    texts = {name: str(value) for name, value in properties.items()}
    compact = msgspec.json.encode(body).decode()
    return api.LogItem(id=entry_id, time=time, description=description, body=compact, properties=texts)


def _payload(kind: Kind, phy: bytes) -> Any:
    if kind == Kind.JoinAccept:
        return phy[1:-4].hex()
    if kind == Kind.JoinRequest:
        request = JoinRequest.parse(phy)
        return {"join_eui": request.join_eui, "dev_eui": request.dev_eui, "dev_nonce": request.dev_nonce}
    frame = DataFrame.parse(phy)
    control = {name: getattr(frame, name) for name in ("adr", "adr_ack_req", "ack", "f_pending")}
    commands = [
        _command(cid, payload, frame.downlink)
        for cid, payload in mac.split(frame.mac_commands, downlink=frame.downlink)
    ]
    return {
        "fhdr": {
            "devaddr": f"{frame.dev_addr:08x}",
            "f_ctrl": control | {"class_b": False, "f_opts_len": len(frame.f_opts)},
            "f_cnt": frame.f_cnt,
            "f_opts": [] if frame.f_port == 0 else commands,
        },
        "f_port": frame.f_port,
        "frm_payload": commands if frame.f_port == 0 else frame.payload.hex() or None,
    }


def _command(cid: Cid, payload: bytes, downlink: bool) -> Any:
    """The stand-in meets only LinkCheckReq, LinkADRReq, TxParamSetupReq and NewChannelReq, and answers."""
    if cid == Cid.TX_PARAM_SETUP and downlink:
        up, down = ("Limit400ms" if payload[0] & bit else "NoLimit" for bit in (0x10, 0x20))
        fields = {"uplink_dwell_time": up, "downlink_dwell_time": down, "max_eirp": payload[0] & 0x0F}
        return {"TxParamSetupReq": fields}
    if cid == Cid.TX_PARAM_SETUP:
        return "TxParamSetupAns"
    if cid == Cid.LINK_CHECK:
        return {"LinkCheckAns": {"margin": payload[0], "gw_cnt": payload[1]}} if downlink else "LinkCheckReq"
    if cid == Cid.LINK_ADR and downlink:
        (dr, power, nb_trans), mask, control = mac.LinkAdrReq.parse(payload)
        bits = [bool(mask >> bit & 1) for bit in range(16)]
        redundancy = {"ch_mask_cntl": control, "nb_rep": nb_trans}
        return {"LinkADRReq": {"dr": dr, "tx_power": power, "ch_mask": bits, "redundancy": redundancy}}
    if cid == Cid.LINK_ADR:
        answer = mac.parse_link_adr_ans(payload)
        return {
            "LinkADRAns": {"ch_mask_ack": answer.channels, "dr_ack": answer.dr, "tx_power_ack": answer.power}
        }
    if downlink:
        slot, hz, max_dr, min_dr = mac.NewChannelReq.parse(payload)
        return {"NewChannelReq": {"ch_index": slot, "freq": hz, "min_dr": min_dr, "max_dr": max_dr}}
    return {"NewChannelAns": {"channel_freq_ok": bool(payload[0] & 1), "dr_range_ok": bool(payload[0] & 2)}}
