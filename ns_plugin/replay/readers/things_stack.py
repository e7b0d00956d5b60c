"""The Things Stack's `ApplicationUp`: from MQTT, a webhook, the Storage Integration or the console."""

from typing import Any

from ns_plugin.core import Join, Uplink
from ns_plugin.errors import MalformedEvent
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, LoggedEvent, fields_of

#: The band ids that do not begin with their region's number.
_BANDS = {"EU_863_870": "EU868", "US_902_928": "US915"}


def matches(fields: Fields) -> bool:
    return "enddeviceids" in fields


def parse(fields: Fields) -> LoggedEvent | None:
    """None for all but uplinks and joins, and for an uplink that was simulated in the console."""
    ids, message = fields_of(fields["enddeviceids"]), fields_of(fields.get("uplinkmessage"))
    if fields.get("simulated") is True or not (message or "joinaccept" in fields):
        return None
    time = read.seconds(message.get("receivedat")) or read.seconds(fields.get("receivedat"))
    name, dev_addr = read.text(ids.get("deviceid")), read.text(ids.get("devaddr")).lower()
    if read.text(ids.get("deveui")).strip("0") or not name:
        dev_eui, identified_by = read.eui(ids.get("deveui")), "dev_eui"
    else:  # An ABP device needs no DevEUI. Its id is unique within its application.
        application = read.text(fields_of(ids.get("applicationids")).get("applicationid"))
        dev_eui, identified_by = f"{application}/{name}".lstrip("/"), "name"
    if not message:
        return LoggedEvent(dev_eui, Join(time), name, "", {}, identified_by=identified_by)
    settings = fields_of(message.get("settings"))
    if not settings and "rxmetadata" not in message:
        raise MalformedEvent("an uplink without rx_metadata and settings")
    rates = fields_of(settings.get("datarate"))
    lora, f_port = fields_of(rates.get("lora")), int(read.number(message.get("fport", 0), "f_port", 0, 255))
    uplink = Uplink(
        time,
        read.frame_counter(message),
        0,
        int(read.number(settings.get("frequency", 0), "frequency", 0, 3e9)),
        read.receptions(message.get("rxmetadata", []), "rx_metadata", _gateway),
        read.payload_size(message.get("frmpayload")) if f_port else 0,
        dev_addr=dev_addr,
        f_port=f_port,
        unsupported="fsk" if "fsk" in rates else "lr_fhss" if "lrfhss" in rates else "",
    )
    band = read.text(fields_of(message.get("versionids")).get("bandid"))
    rate = read.lora_rate(lora.get("spreadingfactor"), lora.get("bandwidth"))
    return LoggedEvent(dev_eui, uplink, name, _BANDS.get(band, band), {}, rate, False, identified_by)


def _gateway(metadata: Fields) -> Any:
    """Every gateway of another network has the id `packetbroker`, and its own beside that."""
    broker = fields_of(metadata.get("packetbroker"))
    forwarder = broker.get("forwardergatewayeui") or broker.get("forwardergatewayid")
    return forwarder or fields_of(metadata.get("gatewayids")).get("gatewayid")
