"""What a data frame shows without its keys. The frame log's reader picks out its MAC commands.

That reader is imported late, as gRPC takes time and memory that other formats do not need.
"""

import base64
import json
import re
import struct
from typing import NamedTuple

from ns_plugin.chirpstack.entries import Entry, UplinkFrame
from ns_plugin.core import Downlink, Mac
from ns_plugin.errors import MalformedEvent
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, fields_of

#: The types of data frames, by the top three bits of MHDR.
_TYPES = {2: "UnconfirmedDataUp", 3: "UnconfirmedDataDown", 4: "ConfirmedDataUp", 5: "ConfirmedDataDown"}
#: MHDR, DevAddr, FCtrl and FCnt.
_HEADER = struct.Struct("<BIBH")
_MIC_BYTES = 4
_ADR_BIT, _ADR_ACK_REQ_BIT, _F_OPTS_LENGTH = 0x80, 0x40, 0x0F
#: The ChMaskCntl that enables every channel, in all regions.
_ALL_CHANNELS_ON = 6
#: The frame log's reader wants a DevEUI, which is not used here.
_ANY_EUI = "f" * 16
_DEV_ADDR = re.compile("[0-9a-f]{8}")


class FrameHeader(NamedTuple):
    dev_addr: str
    f_cnt: int
    adr: bool
    f_port: int
    payload_size: int
    #: A downlink with its LinkADRReq, or an uplink's MAC commands; None if those are encrypted.
    commands: Downlink | Mac | None


def from_base64(encoded: str) -> FrameHeader | None:
    """A frame as it was on the air. None unless it is a data frame."""
    try:
        phy = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        raise MalformedEvent("a frame whose phyPayload is not base64") from None
    return _from_bytes(phy) if phy and phy[0] >> 5 in _TYPES else None


def _from_bytes(phy: bytes) -> FrameHeader:
    from chirpstack_api import stream

    from ns_plugin.chirpstack import frame_log

    mhdr, dev_addr, f_ctrl, f_cnt = _HEADER.unpack_from(phy.ljust(_HEADER.size, b"\0"))
    end = _HEADER.size + (f_ctrl & _F_OPTS_LENGTH)
    if len(phy) < end + _MIC_BYTES:
        raise MalformedEvent("a frame that is shorter than its header")
    is_up, body = _TYPES[mhdr >> 5].endswith("Up"), phy[end:-_MIC_BYTES]
    f_port = body[0] if body else None
    # MAC commands on FPort 0 are encrypted, so the reader is not shown them.
    shown = phy[:end] + phy[-_MIC_BYTES:] if f_port == 0 else phy
    log = (stream.UplinkFrameLog if is_up else stream.DownlinkFrameLog)(phy_payload=shown, dev_eui=_ANY_EUI)
    commands = _commands(frame_log.from_protobuf(b"up" if is_up else b"down", log.SerializeToString(), 0.0))
    known = None if is_up and f_port == 0 else commands
    return FrameHeader(
        f"{dev_addr:08x}", f_cnt, bool(f_ctrl & _ADR_BIT), f_port or 0, len(body[1:256]), known
    )


def from_object(phy: Fields) -> FrameHeader | None:
    """A frame as ChirpStack has decoded it. Its type is `m_type` up to 4.12, and then `f_type`."""
    from chirpstack_api import api

    from ns_plugin.chirpstack import frame_log

    mhdr, payload = fields_of(phy.get("mhdr")), fields_of(phy.get("payload"))
    kind = mhdr.get("ftype") or mhdr.get("mtype")
    if (bits := next((bits for bits, name in _TYPES.items() if name == kind), None)) is None:
        return None
    header = fields_of(payload.get("fhdr"))
    flags, dev_addr = fields_of(header.get("fctrl")), read.text(header.get("devaddr")).lower()
    if not _DEV_ADDR.fullmatch(dev_addr):
        raise MalformedEvent("a frame with a wrong DevAddr")
    f_cnt, f_port = read.frame_counter(header), int(read.number(payload.get("fport", 0), "fPort", 0, 255))
    adr, adr_ack_req = flags.get("adr") is True, flags.get("adrackreq") is True
    options, carried = header.get("fopts", []), payload.get("frmpayload", "")
    size = min(len(carried) // 2, 255) if isinstance(carried, str) else 0
    try:
        # A gateway's tab has no keys: it lists FOpts as bytes, and leaves FPort 0 encrypted.
        raw = bytes(byte for command in options for byte in fields_of(command).get("raw", ()))
        if raw or (size and not f_port):
            start = _HEADER.pack(bits << 5, 0, _ADR_ACK_REQ_BIT * adr_ack_req | len(raw) & _F_OPTS_LENGTH, 0)
            port = bytes([f_port] if "fport" in payload else [])
            commands = _from_bytes(start + raw + port + bytes(size + _MIC_BYTES)).commands
        else:
            f_ctrl = {"adr_ack_req": adr_ack_req, "f_opts_len": flags.get("foptslen", 0)}
            fhdr = {"f_cnt": f_cnt, "f_ctrl": f_ctrl, "f_opts": [*map(_with_mask, options)]}
            shown = {"fhdr": fhdr, "f_port": payload.get("fport"), "frm_payload": carried}
            body = json.dumps({"phy_payload": {"payload": shown}, "tx_info": {"modulation": {}}})
            item = api.LogItem(description=kind, body=body, properties={"Gateway ID": ""})
            commands = _commands(frame_log.from_log_item(_ANY_EUI, item, 0.0))
    except (MalformedEvent, OverflowError, TypeError, ValueError):
        raise MalformedEvent("a frame with wrong MAC commands") from None
    if isinstance(commands, Downlink) and not all(0 <= value < 16 for value in commands.request or ()):
        raise MalformedEvent("a frame with wrong MAC commands")
    return FrameHeader(dev_addr, f_cnt, adr, f_port, size, commands)


def _with_mask(command: object) -> object:
    """A LinkADRReq that was saved without its channel mask still gives a setting. It enables all channels."""
    request = command.get("LinkADRReq") if isinstance(command, dict) else None
    if not isinstance(request, dict) or "ch_mask" in request:
        return command
    redundancy = {**request.get("redundancy", {}), "ch_mask_cntl": _ALL_CHANNELS_ON}
    return {"LinkADRReq": {**request, "ch_mask": [], "redundancy": redundancy}}


def _commands(entry: Entry | None) -> Downlink | Mac | None:
    seen = entry and entry.event
    return seen.mac if isinstance(seen, UplinkFrame) else seen if isinstance(seen, Downlink) else None
