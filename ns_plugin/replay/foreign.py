"""What a file seems to be when it is no log that can be read, and how to get one that can."""

import re
from typing import NamedTuple

from ns_plugin.replay.readers.fields import plain
from ns_plugin.replay.tables import NEEDED

SAVE_EVENTS = "save ChirpStack's JSON events, as with `mosquitto_sub -v -t 'application/+/device/+/event/+'`"
#: The manual gives the same query.
EXPORT_QUERY = (
    "select time, device_name, dev_eui, tags, dev_addr, adr, dr, f_cnt, f_port, "
    "length(data) as payload_size, rx_info, tx_info from event_up order by time"
)
_EXPORT = f"export `{EXPORT_QUERY}` as CSV with a header"
_UNPACK = "unpack it, and give the folder"
_AS_CSV = "save it as CSV"
_MOVE = "only logs of ChirpStack, The Things Stack and Helium are read: " + SAVE_EVENTS


class Guess(NamedTuple):
    what: str
    remedy: str


_WEB_PAGE = Guess("a web page, such as a report or a login page", SAVE_EVENTS)
_BY_MAGIC = {
    b"PK\x03\x04": Guess("a spreadsheet or another office document", _AS_CSV),
    b"\xd0\xcf\x11\xe0": Guess("a spreadsheet or another office document", _AS_CSV),
    b"\x28\xb5\x2f\xfd": Guess("compressed with zstd", "use `zstdcat FILE | cdlora replay -`"),
    b"\x04\x22\x4d\x18": Guess("compressed with LZ4", "use `lz4cat FILE | cdlora replay -`"),
    b"7z\xbc\xaf": Guess("a 7-Zip archive", _UNPACK),
    b"Rar!": Guess("a RAR archive", _UNPACK),
    b"PGDMP": Guess("a PostgreSQL dump", "restore it, and " + _EXPORT),
    b"PGCOPY\n": Guess("PostgreSQL's binary COPY format", _EXPORT),
    b"SQLite format 3": Guess("an SQLite database", SAVE_EVENTS),
    b"REDIS0": Guess("a Redis dump", SAVE_EVENTS),
    b"PAR1": Guess("a Parquet file", "convert it to JSON lines"),
    b"\xd4\xc3\xb2\xa1": Guess("a packet capture", SAVE_EVENTS),
    b"\x0a\x0d\x0d\x0a": Guess("a packet capture", SAVE_EVENTS),
    b"<!doctype html": _WEB_PAGE,
    b"%PDF": Guess("a PDF document", SAVE_EVENTS),
    b"\x89PNG": Guess("an image", SAVE_EVENTS),
    b"\xff\xd8\xff": Guess("an image", SAVE_EVENTS),
}
_CONTROLS = r"[\x01-\x08\x0e-\x1a]"
#: The first that is found wins.
_BY_TEXT = (
    (
        rf"(?s)/event/\w+ [^{{].{{0,200}}{_CONTROLS}",
        "MQTT messages in Protobuf",
        "set `json = true` for the integration or the MQTT forwarder (the gateway bridge's `marshaler = "
        '"json"`), and save them again',
    ),
    (r"PostgreSQL database dump|(?i:INSERT INTO)", "an SQL dump", "restore it, and " + _EXPORT),
    (r"-\[ RECORD \d", "psql's expanded display", _EXPORT),
    (r"(?i)\A\s*<(?:!doctype html|html)", *_WEB_PAGE),
    (r"\A\s*<", "XML", SAVE_EVENTS),
    (
        r'"rxpk"|JSON up:',
        "a Semtech packet forwarder's log",
        "save the gateway's MQTT topic, or " + SAVE_EVENTS,
    ),
    (r'"updf"|\[S2E:', "a Basics Station log", "save the gateway's MQTT topic, or " + SAVE_EVENTS),
    (r'"macPayload"', "ChirpStack v3's LoRaWAN frames", SAVE_EVENTS),
    (
        r'"sub_category"',
        "Helium Console's event log",
        "save what an HTTP or MQTT integration receives, which has DevEUIs",
    ),
    (r"(?m)\A.*\breceived_at\b.*\brx_info\b", "ChirpStack v3's table device_up", SAVE_EVENTS),
    (r'"hardware_serial"', "uplinks of The Things Network v2", _MOVE),
    (r'"DevEUI_uplink"', "uplinks of Actility ThingPark", _MOVE),
    (r'"WirelessDeviceId"', "uplinks of AWS IoT Core for LoRaWAN", _MOVE),
    (r'"cmd": ?"(?:rx|gw)"', "uplinks of Loriot", _MOVE),
    (r'"gwInfo"', "uplinks of Kerlink Wanesy", _MOVE),
    (
        r'"end_device_ids"|"name": ?"[agnj]s\.\w+\.',
        "messages of The Things Stack without radio data",
        "save the topic `v3/+/devices/+/up`, or the Storage Integration's answer with no field_mask",
    ),
    (r"chirpstack(?:::|_gateway_bridge|_mqtt_forwarder)|level=\w+ msg=", "a server's own log", SAVE_EVENTS),
    (r"/gateway/\w+/(?:event/stats|state/)", "a gateway's statistics", "save its topic `event/up` too"),
    (r"\{'\w+': ", "Python's printed dictionaries", "write them with `json.dumps`"),
    (r"(?m)^\s*\w+: [\[{]$", "JavaScript's printed objects", "write them with `JSON.stringify`"),
    (r"(?m)^\[\[?[\w.]+\]\]?$", "a configuration file", SAVE_EVENTS),
    (rf"(?s)(?:{_CONTROLS}.{{0,100}}?){{4}}", "binary data, perhaps Protobuf", SAVE_EVENTS),
)
_KEY = re.compile(r'"([\w-]{1,24})"\s*:')


def by_magic(head: bytes) -> Guess | None:
    """For the kinds of file that are not worth reading at all."""
    return next((guess for magic, guess in _BY_MAGIC.items() if head.startswith(magic)), None)


def by_text(head: str) -> Guess | None:
    """For a text in which no uplink was found."""
    for pattern, what, remedy in _BY_TEXT:
        if re.search(pattern, head):
            return Guess(what, remedy)
    first, _, rest = head.strip().partition("\n")
    separator = max(",;\t|", key=first.count)
    if "{" in first.partition(separator)[0] or not (separator in first and separator in rest):
        return None
    columns = {plain(cell[:64].strip('" ')) for cell in first.split(separator)}
    lacking = [name for name in NEEDED if plain(name) not in columns]
    return Guess(f"a table whose header lacks {', '.join(lacking)}", _EXPORT) if lacking else None


def by_default(head: str) -> Guess | None:
    """For a text of no known kind that holds no event. None if it may be a log that is cut short."""
    keys = list(dict.fromkeys(_KEY.findall(head)))
    if not head.strip() or not {"deviceinfo", "deveui", "phypayload"}.isdisjoint(map(plain, keys[:3])):
        return None
    what = f"JSON of another kind, with keys such as {', '.join(keys[:4])}" if keys else "plain text"
    return Guess(what, _MOVE)
