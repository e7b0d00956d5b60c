"""The frame log, which alone shows MAC commands and downlinks: as protobuf, and as the API's JSON."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from chirpstack_api import api, stream
from google.protobuf.message import DecodeError

from ns_plugin.chirpstack.entries import Entry, UplinkFrame
from ns_plugin.chirpstack.event_log import checked_eui, checked_size, parse_json
from ns_plugin.core import Downlink, Mac, Setting
from ns_plugin.core.events import Answer
from ns_plugin.core.radio import airtime_s
from ns_plugin.errors import MalformedEvent

_LINK_ADR, _NEW_CHANNEL, _TX_PARAM_SETUP = 0x03, 0x07, 0x09
#: The bit of TxParamSetupReq that limits the dwell time of uplinks.
_UPLINK_DWELL_TIME = 0x10
#: CID, ChirpStack's names without their endings, and payload bytes going down and up.
_MAC_COMMANDS = (
    (0x01, "Reset", 1, 1),
    (0x02, "LinkCheck", 2, 0),
    (0x03, "LinkADR", 4, 1),
    (0x04, "DutyCycle", 1, 0),
    (0x05, "RxParamSetup", 4, 1),
    (0x06, "DevStatus", 0, 2),
    (0x07, "NewChannel", 5, 1),
    (0x08, "RxTimingSetup", 1, 0),
    (0x09, "TxParamSetup", 1, 0),
    (0x0A, "DlChannel", 4, 1),
    (0x0B, "Rekey", 1, 1),
    (0x0C, "ADRParamSetup", 1, 0),
    (0x0D, "DeviceTime", 5, 0),
    (0x0E, "ForceRejoin", 2, 0),
    (0x0F, "RejoinParamSetup", 1, 1),
    (0x10, "PingSlotInfo", 0, 1),
    (0x11, "PingSlotChannel", 4, 1),
    (0x13, "BeaconFreq", 3, 1),
    (0x20, "DeviceMode", 1, 1),
    (0x41, "EndDeviceConf", 6, 1),
)
_DOWN_SIZES = {cid: down for cid, _, down, _ in _MAC_COMMANDS}
_UP_SIZES = {cid: up for cid, _, _, up in _MAC_COMMANDS}
_CIDS = {name + end: cid for cid, name, _, _ in _MAC_COMMANDS for end in ("Req", "Ans", "Ind", "Conf")}
_DATA_UP, _DATA_DOWN = (2, 4), (3, 5)
#: MHDR, FHDR without FOpts, and MIC.
_HEADER_BYTES = 12
#: ChirpStack logs frames with a bad MIC under this DevEUI.
_NOBODY = "0" * 16
_PLAIN = Mac()


def from_protobuf(kind: bytes, raw: bytes, time: float) -> Entry | None:
    """One entry of `device:stream:frame`; None for joins and frames of no known device."""
    try:
        log = (stream.UplinkFrameLog if kind == b"up" else stream.DownlinkFrameLog).FromString(
            checked_size(raw)
        )
        phy, dev_eui = log.phy_payload, log.dev_eui
        if phy[0] >> 5 not in (_DATA_UP if kind == b"up" else _DATA_DOWN) or dev_eui == _NOBODY:
            return None
        end = 8 + (phy[5] & 0x0F)
        has_port = len(phy) > end + 4
        commands = phy[8:end] + (phy[end + 1 : -4] if has_port and phy[end] == 0 else b"")
        if kind == b"up":
            mac = _uplink_mac(commands, bool(phy[5] & 0x40), has_port)
            return Entry(
                checked_eui(dev_eui), UplinkFrame(time, phy[6] | phy[7] << 8, mac, phy[4:0:-1].hex())
            )
        requests = [
            Setting(p[0] >> 4, p[0] & 0x0F, p[3] & 0x0F) for p in _payloads(_LINK_ADR, commands, _DOWN_SIZES)
        ]
        dwell = [bool(p[0] & _UPLINK_DWELL_TIME) for p in _payloads(_TX_PARAM_SETUP, commands, _DOWN_SIZES)]
        lora = log.tx_info.modulation.lora
        airtime = _airtime_s(lora.spreading_factor, lora.bandwidth, len(phy))
        masks = [(p[3] >> 4 & 7, p[1] | p[2] << 8) for p in _payloads(_LINK_ADR, commands, _DOWN_SIZES)]
        channels = [
            _new_channel(p[0], 100 * int.from_bytes(p[1:4], "little"), p[4] & 0x0F)
            for p in _payloads(_NEW_CHANNEL, commands, _DOWN_SIZES)
        ]
        downlink = _downlink(time, log.gateway_id, airtime, requests, dwell, masks, channels)
        return Entry(checked_eui(dev_eui), downlink)
    except (DecodeError, IndexError) as error:
        raise MalformedEvent(f"frame: {error}") from None


def from_log_item(dev_eui: str, item: api.LogItem, time: float) -> Entry | None:
    """One item of `StreamDeviceFrames`; None for joins."""
    if not item.description.endswith(("DataUp", "DataDown")):
        return None
    body = parse_json(item.body, dict[str, Any])
    try:
        payload = body["phy_payload"]["payload"]
        header, carried = payload["fhdr"], payload.get("frm_payload")
        in_payload = carried if isinstance(carried, list) else []
        commands = [_named(command) for command in (*(header.get("f_opts") or ()), *in_payload)]
        fields = [value for cid, value in commands if cid == _LINK_ADR]
        tx_params = [value for cid, value in commands if cid == _TX_PARAM_SETUP]
        new_channels = [value for cid, value in commands if cid == _NEW_CHANNEL]
        if item.description.endswith("Up"):
            answers = [
                Answer(*(bool(f[key]) for key in ("tx_power_ack", "dr_ack", "ch_mask_ack"))) for f in fields
            ]
            size = _commands_size(commands, _UP_SIZES) - (payload.get("f_port") is None)
            accepted = [bool(f["channel_freq_ok"] and f["dr_range_ok"]) for f in new_channels]
            mac = _mac(answers, bool(header["f_ctrl"]["adr_ack_req"]), size, bool(tx_params), accepted)
            dev_addr = str(header.get("devaddr", ""))
            return Entry(dev_eui, UplinkFrame(time, int(header["f_cnt"]) & 0xFFFF, mac, dev_addr))
        requests = [Setting(int(f["dr"]), int(f["tx_power"]), int(f["redundancy"]["nb_rep"])) for f in fields]
        dwell = [f["uplink_dwell_time"] != "NoLimit" for f in tx_params]
        lora = body["tx_info"]["modulation"].get("lora", {})
        sf, bandwidth = int(lora.get("spreadingFactor", 0)), int(lora.get("bandwidth", 0))
        airtime = _airtime_s(sf, bandwidth, _downlink_size(payload))
        masks = [
            (
                int(f["redundancy"]["ch_mask_cntl"]) & 7,
                sum(bool(on) << i for i, on in enumerate(f["ch_mask"][:16])),
            )
            for f in fields
        ]
        channels = [_new_channel(int(f["ch_index"]), int(f["freq"]), int(f["min_dr"])) for f in new_channels]
        gateway = item.properties["Gateway ID"]
        return Entry(dev_eui, _downlink(time, gateway, airtime, requests, dwell, masks, channels))
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise MalformedEvent(f"frame: {type(error).__name__}: {error}") from None


def _named(command: str | Mapping[str, Any]) -> tuple[int, Any]:
    """The CID of a command in JSON, or 0 if we do not know it, and its fields."""
    if isinstance(command, str):
        return _CIDS.get(command, 0), None
    ((name, value),) = command.items()
    return _CIDS.get(name, 0), value


def _commands_size(commands: Iterable[tuple[int, Any]], sizes: Mapping[int, int]) -> int:
    return sum(1 + sizes.get(cid, 0) for cid, _ in commands)


def _downlink_size(payload: str | Mapping[str, Any]) -> int:
    """The bytes on the air of a frame with this payload in JSON. One for a relay holds another frame."""
    if isinstance(payload, str):  # An encrypted join-accept, between its MHDR and its MIC.
        return 1 + len(payload) // 2 + 4
    header, carried = payload["fhdr"], payload.get("frm_payload") or ""
    size = _HEADER_BYTES + int(header["f_ctrl"]["f_opts_len"]) + (payload.get("f_port") is not None)
    if isinstance(carried, str):
        return size + len(carried) // 2
    if isinstance(carried, list):
        return size + _commands_size(map(_named, carried), _DOWN_SIZES)
    return size + _downlink_size(carried["ForwardDownlinkReq"]["payload"]["payload"])


def _payloads(cid: int, commands: bytes, sizes: Mapping[int, int]) -> Iterator[bytes]:
    """The payloads of the commands with this CID. An unknown command hides whatever follows it."""
    at = 0
    while at < len(commands) and (size := sizes.get(commands[at])) is not None:
        if commands[at] == cid:
            yield commands[at + 1 : at + 1 + size]
        at += 1 + size


@lru_cache(maxsize=1024)
def _uplink_mac(commands: bytes, adr_ack_req: bool, has_port: bool) -> Mac:
    answers = [
        Answer(*(bool(p[0] & bit) for bit in (4, 2, 1))) for p in _payloads(_LINK_ADR, commands, _UP_SIZES)
    ]
    tx_param_answer = bool([*_payloads(_TX_PARAM_SETUP, commands, _UP_SIZES)])
    accepted = [p[0] & 3 == 3 for p in _payloads(_NEW_CHANNEL, commands, _UP_SIZES)]
    return _mac(answers, adr_ack_req, len(commands) - (not has_port), tx_param_answer, accepted)


def _mac(
    answers: list[Answer], adr_ack_req: bool, size: int, tx_param_answer: bool, channels: list[bool]
) -> Mac:
    """A block of LinkADRReq gets an answer for each, and counts as accepted only if all of them are."""
    if not (size or adr_ack_req or tx_param_answer or channels):
        return _PLAIN
    answer = Answer(*map(all, zip(*answers, strict=True))) if answers else None
    return Mac(answer, adr_ack_req, size, tx_param_answer, bool(channels) and all(channels))


def _new_channel(index: int, frequency_hz: int, min_dr: int) -> tuple[int, int]:
    """Devices do not hop over a channel for 250 kHz, FSK or LR-FHSS alone."""
    return index & 0xFF, frequency_hz if min_dr <= 5 and 0 < frequency_hz < 1 << 32 else 0


def _airtime_s(sf: int, bandwidth: int, size: int) -> float:
    """A downlink's airtime at its own modulation, which in RX2 and to Class C is not the uplink's."""
    is_lora = 5 <= sf <= 12 and bandwidth > 0
    return airtime_s(sf, size, bandwidth, crc=False) if is_lora else 8 * (size + 11) / 50_000


def _downlink(
    time: float,
    gateway: str,
    airtime: float,
    requests: list[Setting],
    dwell_limits: list[bool],
    masks: list[tuple[int, int]],
    new_channels: list[tuple[int, int]],
) -> Downlink:
    """Of a block of requests, the last one sets rate, power and repeats."""
    request, dwell_limited = requests[-1] if requests else None, dwell_limits[-1] if dwell_limits else None
    return Downlink(time, gateway, airtime, request, dwell_limited, tuple(masks), tuple(new_channels))
