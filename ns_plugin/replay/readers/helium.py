"""The JSON of Helium Console's integrations. Helium's ChirpStack servers give ChirpStack's events instead."""

import re

from ns_plugin.core import Join, Uplink
from ns_plugin.replay.readers import fields as read
from ns_plugin.replay.readers.fields import Fields, LoggedEvent, fields_of

_SPREADING = re.compile(r"SF(\d\d?)BW(\d{1,4})", re.IGNORECASE)
_BOUGHT = "Helium lists only the hotspots that it paid, so more may be in reach than the predictions know."


def matches(fields: Fields) -> bool:
    return "hotspots" in fields and "deveui" in fields


def parse(fields: Fields) -> LoggedEvent | None:
    dev_eui, name = read.eui(fields["deveui"]), read.text(fields.get("name"))
    time, kind = read.seconds(fields.get("reportedat")), fields.get("type", "uplink")
    if kind != "uplink":
        return LoggedEvent(dev_eui, Join(time), name, "", {}) if kind == "join" else None
    heard = read.receptions(fields["hotspots"], "hotspots", lambda each: each.get("id") or each.get("name"))
    first = fields_of(next(iter(fields["hotspots"]), None))
    spreading = _SPREADING.fullmatch(read.text(first.get("spreading")))
    f_port = int(read.number(fields.get("port", 0), "port", 0, 255))
    size = fields.get("payloadsize", read.payload_size(fields.get("payload")))
    uplink = Uplink(
        time,
        read.frame_counter(fields),
        0,
        # In MHz as a 32-bit float, so up to 31 Hz off.
        100 * round(1e4 * read.number(first.get("frequency", 0), "frequency", 0, 3000)),
        heard,
        int(read.number(size, "payload_size", 0, 255)) if f_port else 0,
        dev_addr=read.text(fields.get("devaddr")).lower(),
        f_port=f_port,
    )
    rate = read.lora_rate(*spreading.groups()) if spreading else None
    return LoggedEvent(dev_eui, uplink, name, "", {}, rate, has_dr=False, caveats=(_BOUGHT,))
