"""Small made-up logs in ChirpStack's formats."""

import base64
import json
import random
import struct
from datetime import UTC, datetime

from ns_plugin.core.options import Options
from ns_plugin.replay import summary
from ns_plugin.replay.advice import verdicts
from ns_plugin.replay.log import open_log
from ns_plugin.replay.study import study
from ns_plugin.replay.tables import COLUMNS

EUI, GATEWAY = "00000000000000a1", "0000000000000f01"
CHANNELS = tuple(range(867_100_000, 868_600_000, 200_000))
START = 1_750_000_000


def stamp(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f123+00:00")


def b64(hex_text):
    return base64.b64encode(bytes.fromhex(hex_text)).decode()


def up(f_cnt, seconds=None, *, eui=EUI, snr=5.0, dr=5, hz=None, name="pump", tags=None, **more):
    """A v4 uplink event, without its zeros."""
    event = {
        "time": stamp(600 * f_cnt if seconds is None else seconds),
        "deviceInfo": {"deviceName": name, "devEui": eui, "tags": tags or {}},
        "devAddr": "01020304",
        "adr": True,
        "dr": dr,
        "fCnt": f_cnt,
        "fPort": 1,
        "data": b64("a7" * 20),
        "rxInfo": [{"gatewayId": GATEWAY, "rssi": round(max(snr, 0) - 117), "snr": snr, "location": {}}],
        "txInfo": {
            "frequency": hz or CHANNELS[f_cnt % 8],
            "modulation": {"lora": {"bandwidth": 125_000, "spreadingFactor": 12 - dr}},
        },
        "regionConfigId": "eu868",
    }
    return {key: value for key, value in (event | more).items() if value}


def join(seconds, dev_addr="01020304"):
    return {"time": stamp(seconds), "deviceInfo": {"devEui": EUI}, "devAddr": dev_addr}


def as_v3(event):
    """v3's default marshaler: hex identifiers and no time."""
    return {
        "deviceName": event["deviceInfo"]["deviceName"],
        "devEUI": event["deviceInfo"]["devEui"],
        "rxInfo": [
            {"gatewayID": r["gatewayId"], "rssi": r["rssi"], "loRaSNR": r["snr"]} for r in event["rxInfo"]
        ],
        "txInfo": {"frequency": event["txInfo"]["frequency"], "dr": event.get("dr", 0)},
        "adr": True,
        "fCnt": event.get("fCnt", 0),
        "fPort": 1,
        "data": event["data"],
    }


def as_v3_protobuf(event):
    old = as_v3(event)
    return old | {
        "devEUI": b64(old["devEUI"]),
        "devAddr": b64("01020304"),
        "dr": old["txInfo"]["dr"],
        "rxInfo": [r | {"gatewayID": b64(r["gatewayID"]), "time": None} for r in old["rxInfo"]],
        "txInfo": {"frequency": old["txInfo"]["frequency"], "modulation": "LORA"},
        "publishedAt": event["time"],
    }


def as_old(event):
    """LoRa App Server's event: a spreading factor and no dr."""
    rate = {"modulation": "LORA", "bandwidth": 125, "spreadFactor": 12 - event.get("dr", 0)}
    old = as_v3(event)
    del old["adr"]
    return old | {"txInfo": {"frequency": old["txInfo"]["frequency"], "dataRate": rate, "adr": True}}


def as_things_stack(event):
    message = {
        "f_port": 1,
        "f_cnt": event.get("fCnt"),
        "frm_payload": event["data"],
        "rx_metadata": [
            {"gateway_ids": {"gateway_id": r["gatewayId"]}, "rssi": r["rssi"], "snr": r["snr"] or None}
            for r in event["rxInfo"]
        ],
        "settings": {
            "data_rate": {"lora": {"bandwidth": 125_000, "spreading_factor": 12 - event.get("dr", 0)}},
            "frequency": str(event["txInfo"]["frequency"]),
        },
    }
    ids = {"device_id": "pump", "dev_eui": EUI.upper(), "dev_addr": event["devAddr"]}
    return {"end_device_ids": ids, "received_at": event["time"], "uplink_message": message}


def as_helium(event):
    (mhz,) = struct.unpack("f", struct.pack("f", event["txInfo"]["frequency"] / 1e6))
    radio = {"frequency": mhz, "spreading": f"SF{12 - event.get('dr', 0)}BW125"}
    return {
        "type": "uplink",
        "name": "pump",
        "dev_eui": EUI.upper(),
        "devaddr": "04030201",
        "fcnt": event.get("fCnt", 0),
        "port": 1,
        "payload": event["data"],
        "reported_at": round(1000 * datetime.fromisoformat(event["time"]).timestamp()),
        "hotspots": [
            radio | {"id": r["gatewayId"], "rssi": r["rssi"], "snr": r["snr"]} for r in event["rxInfo"]
        ],
    }


def as_row(event):
    """A row of event_up, with its columns in the table's order."""
    info, ids = event["deviceInfo"], dict.fromkeys(COLUMNS, "00000000-0000-0000-0000-00000000000f")
    return ids | {
        "time": event["time"][:19].replace("T", " ") + "+00",
        "device_name": info["deviceName"],
        "dev_eui": info["devEui"],
        "tags": info["tags"],
        "dev_addr": event["devAddr"],
        "adr": True,
        "dr": event.get("dr", 0),
        "f_cnt": event.get("fCnt", 0),
        "f_port": 1,
        "confirmed": False,
        "data": "\\x" + base64.b64decode(event["data"]).hex(),
        "object": {"text": "a, b"},
        "rx_info": event["rxInfo"],
        "tx_info": event["txInfo"],
    }


def fading_link(mean_db, frames=400, dr=5, **more):
    """The uplinks that arrive over a link with 3 dB of fading."""
    rng, floor_db = random.Random(1), -20 + 2.5 * dr
    readings = [(f_cnt, round(4 * rng.gauss(mean_db, 3)) / 4) for f_cnt in range(frames)]
    return [up(f_cnt, snr=min(snr, 11), dr=dr, **more) for f_cnt, snr in readings if snr >= floor_db]


def lines(events):
    return "".join(json.dumps(event) + "\n" for event in events)


def replay(*paths, options=None, region=None):
    """The command's JSON object, with a `Verdict` for each device."""
    with open_log([str(path) for path in paths]) as log:
        result = study(log, options or Options(), region)
    return summary.as_json(result, verdicts(result))
