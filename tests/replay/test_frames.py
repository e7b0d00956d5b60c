"""Logs of LoRaWAN frames: a gateway's MQTT topics, and the download of the "LoRaWAN frames" tab."""

import base64
import json
import struct

import pytest

from ns_plugin.core.events import Uplink
from ns_plugin.replay.log import open_log
from tests.replay.samples import EUI, lines, replay, up
from tests.replay.test_reading import EVENTS, PLAIN

DEV_ADDR = "01020304"


def phy(kind, f_cnt, f_opts=b"", body=b""):
    header = struct.pack("<BIBH", kind << 5, int(DEV_ADDR, 16), 0x80 | len(f_opts), f_cnt)
    return base64.b64encode(header + f_opts + body + b"MIC!").decode()


def on_air(event, answer=None, request=None):
    """What gateways publish of an uplink, and the command for the LinkADRReq `request` after it."""
    f_opts = bytes([3, answer]) if answer is not None else b""
    frame = phy(2, event.get("fCnt", 0), f_opts, b"\x01" + base64.b64decode(event["data"]))
    messages = [{"phyPayload": frame, "txInfo": event["txInfo"], "rxInfo": r} for r in event["rxInfo"]]
    if request:
        dr, power, nb_trans = request
        item = {"phyPayload": phy(3, 0, bytes([3, dr << 4 | power, 255, 0, nb_trans])), "txInfo": {}}
        messages.append({"downlinkId": 1, "items": [item, item], "gatewayId": "01"})
    return messages


def on_tab(event, answer=None, request=None, key="f_type"):
    """The same as the tab gives it."""

    def frame(kind, f_opts, **payload):
        header = {
            "devaddr": DEV_ADDR,
            "f_cnt": event.get("fCnt", 0),
            "f_ctrl": {"adr": True},
            "f_opts": f_opts,
        }
        return {"phy_payload": {"mhdr": {key: kind}, "payload": {"fhdr": header, **payload}}}

    acks = {"ch_mask_ack": True, "dr_ack": True, "tx_power_ack": answer == 7}
    f_opts = [] if answer is None else [{"LinkADRAns": acks}]
    rx_info = [each | {"nsTime": event["time"]} for each in event["rxInfo"]]
    uplink = frame("UnconfirmedDataUp", f_opts, f_port=1, frm_payload=base64.b64decode(event["data"]).hex())
    frames = [uplink | {"rx_info": rx_info, "tx_info": event["txInfo"]}]
    if request:
        asked = {"dr": request[0], "tx_power": request[1], "redundancy": {"nb_rep": request[2]}}
        if key == "f_type":
            asked["ch_mask"], asked["redundancy"]["ch_mask_cntl"] = [True] * 8 + [False] * 8, 0
        frames.append(frame("UnconfirmedDataDown", [{"LinkADRReq": asked}], f_port=None) | {"tx_info": {}})
    return frames


def on_gateways_tab(event, answer=None, request=None):
    """There, MAC commands are bytes."""
    frames = on_tab(event, answer, request)
    for frame, message in zip(frames, on_air(event, answer, request), strict=True):
        raw = base64.b64decode(message.get("items", [message])[0]["phyPayload"])
        f_opts = [*raw[8 : 8 + (raw[5] & 15)]]
        frame["phy_payload"]["payload"]["fhdr"]["f_opts"] = [{"Raw": f_opts}] if f_opts else []
    return frames


def topic_log(messages):
    return "".join(f"eu868/gateway/01/event/up {json.dumps(message)}\n" for message in messages)


SAVED = {
    "gateway": (on_air, topic_log),
    "tab": (on_tab, lambda frames: json.dumps(frames[::-1], indent=4)),
    "gateway's tab": (on_gateways_tab, lambda frames: json.dumps(frames[::-1])),
    "old tab, oldest first": (lambda *a, **k: on_tab(*a, **k, key="m_type"), json.dumps),
}


@pytest.mark.parametrize("form", SAVED)
def test_frames_go_by_dev_addr_and_say_what_that_cannot_tell(read, form):
    convert, save = SAVED[form]
    answer = read(save([frame for event in EVENTS for frame in convert(event)]))
    (device,), (expected,) = answer["devices"], read(PLAIN)["devices"]
    assert (device.dev_eui, device.identified_by) == (DEV_ADDR, "dev_addr")
    assert (device.received, device.lost, device.channels_hz) == (27, 3, expected.channels_hz)
    assert device.current.predicted_mj_per_frame == expected.current.predicted_mj_per_frame
    assert "one that rejoins shows as two" in answer["assumptions"][-1]


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize(("answer", "setting"), [(7, (5, 4, 2)), (3, (5, 0, 1)), (None, (5, 0, 1))])
def test_an_accepted_link_adr_req_gives_power_and_repeats(read, form, answer, setting):
    convert, save = SAVED[form]
    special = {9: {"request": (5, 4, 2)}, 10: {"answer": answer}}
    frames = [frame for n in range(30) for frame in convert(up(n), **special.get(n, {}))]
    now = read(save(frames))["devices"][0].current
    assert (now.dr, now.tx_power_index, now.nb_trans) == setting


def test_a_request_for_what_the_region_lacks_is_not_believed(read):
    messages = [*on_air(up(1), request=(5, 14, 1)), *on_air(up(2), answer=7), *on_air(up(3))]
    assert read(topic_log(messages))["devices"][0].current.tx_power_index == 0


def test_a_request_to_keep_rate_and_power_keeps_them(read):
    first = [*on_air(up(1), request=(5, 3, 1)), *on_air(up(2), answer=7, request=(15, 15, 2))]
    now = read(topic_log([*first, *on_air(up(3), answer=7), *on_air(up(4))]))["devices"][0].current
    assert (now.dr, now.tx_power_index, now.nb_trans) == (5, 3, 2)


def test_each_gateways_report_of_a_frame_adds_to_one_uplink(tmp_path):
    for name in "ab":
        heard = [up(n, rxInfo=[{"gatewayId": name, "rssi": -99, "gwTime": up(n)["time"]}]) for n in range(9)]
        (tmp_path / name).write_text(topic_log(message for event in heard for message in on_air(event)))
    with open_log([str(tmp_path)]) as log:
        gateways = [[r.gateway for r in event.receptions] for _, event in log if isinstance(event, Uplink)]
    assert gateways == [["a", "b"]] * 9


def test_repeats_joins_and_bad_crcs_are_not_frames(read):
    (first,), (again,) = on_air(up(1)), on_air(up(1, hz=868_500_000))
    damaged = on_air(up(700))[0] | {"rxInfo": {"crcStatus": "BAD_CRC"}}
    join_request = first | {"phyPayload": base64.b64encode(bytes(23)).decode()}
    short = first | {"phyPayload": "QAE="}
    answer = read(topic_log([join_request, first, first, again, damaged, short]))
    (device,) = answer["devices"]
    assert (device.received, device.repeats, answer["other_events"], answer["skipped"]) == (1, 2, 2, 1)


def test_each_transmission_counts_where_the_counter_never_moves(read):
    frames = [frame for hz in (868_100_000, 868_300_000, 868_500_000) for frame in on_air(up(1, hz=hz))]
    (device,) = read(topic_log([*frames, frames[-1]]))["devices"]
    assert (device.received, device.repeats, sum(device.channels_hz.values())) == (3, 1, 3)
    assert "all have one frame counter" in device.notes[0]
    (device,) = read(topic_log([*frames, *on_air(up(2))]))["devices"]
    assert (device.received, device.repeats) == (2, 2)


def test_encrypted_commands_on_port_0_are_not_read_as_a_request(read):
    hidden = {"items": [{"phyPayload": phy(3, 0, body=bytes([0, 3, 0x54, 255, 0, 2]))}]}
    messages = [*on_air(up(1)), hidden, *on_air(up(2), answer=7), *on_air(up(3))]
    assert read(topic_log(messages))["devices"][0].current.tx_power_index == 0


def test_a_log_of_every_topic_counts_each_uplink_once(tmp_path):
    (tmp_path / "all").write_text(lines(each for event in EVENTS for each in (*on_air(event), event)))
    answer = replay(tmp_path / "all")
    assert ([device.dev_eui for device in answer["devices"]], answer["received"]) == ([EUI], 27)
