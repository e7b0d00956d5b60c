"""Small made-up logs in ChirpStack's formats."""

import base64
import json
import random
from datetime import UTC, datetime

from ns_plugin.core.options import Options
from ns_plugin.replay import summary
from ns_plugin.replay.advice import verdicts
from ns_plugin.replay.log import open_log
from ns_plugin.replay.study import study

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
