"""ChirpStack's integration events as JSON: v4, both of v3's marshalers, and LoRa App Server's before it."""

from typing import Any

from ns_plugin.core import Join, Reception, Uplink
from ns_plugin.core.options import is_ours
from ns_plugin.errors import MalformedEvent
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, LoggedEvent, LoraRate, fields_of

#: The server's own times, best first. A gateway's clock may be wrong.
_TIME_KEYS = ("time", "publishedat", "timestamp", "date")
_DR_LEFT_OUT = "Uplinks with neither dr nor a spreading factor are taken as DR0, which v4 may leave out."


def matches(fields: Fields) -> bool:
    is_wrapper = "payload" in fields and "txinfo" not in fields
    return "deviceinfo" in fields or ("deveui" in fields and not is_wrapper)


def parse(fields: Fields) -> LoggedEvent | None:
    """None for status, ack, txack, log and location events."""
    is_v4 = "deviceinfo" in fields
    radio = "rxinfo" in fields or "txinfo" in fields
    is_txack = "gatewayid" in fields or "downlinkid" in fields
    is_join = (
        "devaddr" in fields and not (is_v4 and radio) and fields.keys().isdisjoint(("fcnt", "fport", "adr"))
    )
    if not is_join and (is_txack or not (radio or "fport" in fields)):
        return None
    info = fields_of(fields["deviceinfo"]) if is_v4 else fields
    time, dev_addr = server_time(fields) or read.saved_time(fields), read.text(fields.get("devaddr"))
    tags = info["tags"] if isinstance(info.get("tags"), dict) else {}
    dev_eui = read.eui(info.get("deveui"))
    about = (
        read.text(info.get("devicename")),
        read.text(fields.get("regionconfigid") or fields.get("regioncommonname")),
        {read.text(key): read.text(value) for key, value in tags.items() if is_ours(key)},
    )
    if is_join:
        return LoggedEvent(dev_eui, Join(time, dev_addr), *about)
    tx_info = fields_of(fields.get("txinfo"))
    uplink, rate = _uplink(fields, tx_info, time, dev_addr), stated_rate(tx_info)
    has_dr = "dr" in fields or "dr" in tx_info
    if is_v4 and not (has_dr or rate or uplink.unsupported):
        return LoggedEvent(dev_eui, uplink, *about, caveats=(_DR_LEFT_OUT,))
    return LoggedEvent(dev_eui, uplink, *about, rate, has_dr)


def _uplink(fields: Fields, tx_info: Fields, time: float, dev_addr: str) -> Uplink:
    rx_info = fields.get("rxinfo", [])
    if not isinstance(rx_info, list) or not (tx_info or rx_info):
        raise MalformedEvent("an uplink without rxInfo and txInfo")
    f_port = int(read.number(fields.get("fport", 0), "fPort", 0, 255))
    return Uplink(
        time,
        read.frame_counter(fields),
        int(read.number(fields.get("dr", tx_info.get("dr", 0)), "dr", 0, 15)),
        frequency_hz(tx_info),
        receptions(rx_info),
        read.payload_size(fields.get("data")) if f_port else 0,
        str(fields.get("adr", tx_info.get("adr"))).lower() in ("true", "1"),
        dev_addr,
        f_port=f_port,
        unsupported="relayed" if "relayrxinfo" in fields else other_modulation(tx_info),
    )


def frequency_hz(tx_info: Fields) -> int:
    return int(read.number(tx_info.get("frequency", 0), "frequency", 0, 3e9))


def receptions(rx_info: Any) -> tuple[Reception, ...]:
    return read.receptions(rx_info, "rxInfo", lambda each: each.get("gatewayid") or each.get("mac"))


def stated_rate(tx_info: Fields) -> LoraRate | None:
    """Each version of ChirpStack keeps the spreading factor in another place."""
    lora = fields_of(
        fields_of(tx_info.get("modulation")).get("lora")
        or tx_info.get("loramodulationinfo")
        or tx_info.get("datarate")
    )
    return read.lora_rate(lora.get("spreadingfactor") or lora.get("spreadfactor"), lora.get("bandwidth"))


def other_modulation(tx_info: Fields) -> str:
    """`fsk` or `lr_fhss`; empty for LoRa."""
    modulation = tx_info.get("modulation") or fields_of(tx_info.get("datarate")).get("modulation")
    kinds = (read.plain(modulation[:32]),) if isinstance(modulation, str) else fields_of(modulation)
    return "fsk" if "fsk" in kinds else "lr_fhss" if "lrfhss" in kinds else ""


def server_time(fields: Fields) -> float:
    for key in _TIME_KEYS:
        if key in fields and (time := read.seconds(fields[key])):
            return time
    rx_info = fields.get("rxinfo")
    return read.seconds(fields_of(rx_info[0]).get("nstime")) if rx_info and isinstance(rx_info, list) else 0.0
