"""Events that are odd or malformed, and the uplinks that are left to stock ADR."""

import contextlib
import json

import pytest
from chirpstack_api import api, integration, stream
from google.protobuf.json_format import MessageToDict
from hypothesis import given
from hypothesis import strategies as st

from ns_plugin.chirpstack import event_log, frame_log
from ns_plugin.core.events import Answer, Setting
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import Device, Status
from ns_plugin.errors import MalformedEvent
from ns_plugin.virtual.standin.log_items import frame_item

EUI = "0102030405060708"


def event(**changes):
    fields = {
        "device_info": {"dev_eui": EUI, "tags": {"cdlora.min_dr": "2", "floor": "3"}},
        "rx_info": [{"gateway_id": "0a" * 8, "rssi": -100}],
        "tx_info": {"frequency": 868_100_000, "modulation": {"lora": {"spreading_factor": 12}}},
        "adr": True,
    }
    return integration.UplinkEvent(**fields | changes)


def as_item(body):
    return api.LogItem(description="up", body=body if isinstance(body, str) else json.dumps(body))


def both_ways(message):
    entry = event_log.from_protobuf(b"up", message.SerializeToString(), 1.0, False)
    assert event_log.from_log_item(as_item(MessageToDict(message)), 1.0, False) == entry
    return entry


def test_values_that_json_omits_are_zero_and_only_our_tags_are_kept():
    entry = both_ways(event())
    assert (entry.event.f_cnt, entry.event.dr, entry.event.receptions[0].snr) == (0, 0, 0)
    assert entry.origin.tags == (("cdlora.min_dr", "2"),)


def test_mac_commands_on_port_0_are_no_payload():
    assert both_ways(event(data=b"\x03\x07")).event.payload_size == 0
    assert both_ways(event(data=b"\x03\xff", f_port=1)).event.payload_size == 2


@pytest.mark.parametrize(
    ("reason", "region", "changes"),
    [
        ("fsk", "EU868", {"dr": 7, "tx_info": {"modulation": {"fsk": {"datarate": 50_000}}}}),
        ("lr_fhss", "EU868", {"dr": 8, "tx_info": {"modulation": {"lr_fhss": {"grid_steps": 8}}}}),
        ("relayed", "EU868", {"relay_rx_info": {"dev_eui": EUI}}),
        ("relay", "EU868", {"f_port": 226}),
        ("data_rate", "US915", {"dr": 4}),
        ("unknown_region", "ISM2400", {}),
    ],
)
def test_what_we_cannot_steer_is_counted_and_left_to_stock_adr(reason, region, changes):
    device, uplink = Device(has_variable=True), both_ways(event(**changes)).event
    outcome = step(device, uplink, REGIONS.get(region), Options(), Network())
    assert (outcome.unsupported, outcome.received, outcome.release) == (reason, 1, True)
    assert device.status is Status.UNSUPPORTED


@pytest.mark.parametrize(
    "changes",
    [
        {"rx_info": []},
        {"rx_info": [{"snr": float("nan")}]},
        {"dr": 99},
        {"tx_info": {}},
        {"device_info": {"dev_eui": "{0}:lease"}},
        {"data": bytes(event_log.MAX_EVENT_BYTES)},
    ],
    ids=["no gateway", "NaN", "data rate", "no modulation", "DevEUI", "too large"],
)
def test_an_impossible_event_is_refused(changes):
    with pytest.raises(MalformedEvent):
        event_log.from_protobuf(b"up", event(**changes).SerializeToString(), 1.0, False)
    with pytest.raises(MalformedEvent):
        event_log.from_log_item(as_item(MessageToDict(event(**changes))), 1.0, False)


@pytest.mark.parametrize("body", ["", "[]", '{"fCnt": "x"}', '{"fCnt": -1}', '{"a":' * 40_000], ids=len)
def test_json_that_is_no_event_is_refused(body):
    with pytest.raises(MalformedEvent):
        event_log.from_log_item(as_item(body), 1.0, False)
    with pytest.raises(MalformedEvent):
        frame_log.from_log_item(EUI, api.LogItem(description="UnconfirmedDataUp", body=body), 1.0)


def frame(kind, phy):
    log = (stream.UplinkFrameLog if kind == b"up" else stream.DownlinkFrameLog)(dev_eui=EUI, phy_payload=phy)
    return frame_log.from_protobuf(kind, log.SerializeToString(), 1.0)


def test_a_block_of_link_adr_commands_stands_or_falls_as_one():
    up = frame(b"up", bytes.fromhex("40 01020304 c7 3412 06fe0a 0307 0303 01 aa 00000000")).event
    assert (up.f_cnt, up.mac.adr_ack_req, up.mac.answer) == (0x1234, True, Answer(power=False))
    down = frame(b"down", bytes.fromhex("60 01020304 80 0000 00 0300000070 0335ff0002 00000000")).event
    assert down.request == Setting(3, 5, 2)


def logged(phy, sf=7):
    """A frame's entry, which must be the same from the protobuf and from the API's JSON."""
    phy = bytes.fromhex(phy)
    kind = "down" if phy[0] & 0x20 else "up"
    tx_info = {"modulation": {"lora": {"spreading_factor": sf, "bandwidth": 125_000}}}
    log = (stream.UplinkFrameLog if kind == "up" else stream.DownlinkFrameLog)(
        dev_eui=EUI, phy_payload=phy, tx_info=tx_info
    )
    entry = frame_log.from_protobuf(kind.encode(), log.SerializeToString(), 1.0)
    assert frame_log.from_log_item(EUI, frame_item("1-0", kind, log), 1.0) == entry
    return entry.event


@pytest.mark.parametrize(
    ("rest", "limited"),
    [
        ("82 0000 0915", True),
        ("82 0000 0925", False),
        ("80 0000 00 0350ff0001 0935", True),
        ("85 0000 0359150901", None),
        ("80 0000 09 0915", None),
    ],
    ids=["uplinks", "downlinks alone", "on port 0", "inside another command", "an application's payload"],
)
def test_tx_param_setup_req_tells_whether_dwell_time_limits_uplinks(rest, limited):
    assert logged(f"60 01020304 {rest} 00000000").dwell_limited is limited


@pytest.mark.parametrize(
    ("rest", "answered"),
    [
        ("81 0000 09", True),
        ("83 0000 0307 09 01 aa", True),
        ("80 0000 00 09", True),
        ("80 0000 09 09", False),
    ],
)
def test_tx_param_setup_ans_is_seen(rest, answered):
    assert logged(f"40 01020304 {rest} 00000000").mac.tx_param_answer is answered


def test_a_downlink_has_the_airtime_of_its_own_rate():
    request = "60 01020304 85 0000 0350ff0001 00000000"
    assert [round(1000 * logged(request, sf).airtime_s) for sf in (7, 12)] == [46, 1155]


@given(st.sampled_from([b"up", b"down"]), st.sampled_from([b"", b"\x40", b"\x60"]), st.binary(max_size=30))
def test_any_bytes_are_an_entry_or_a_clean_refusal(kind, header, rest):
    with contextlib.suppress(MalformedEvent):
        entry = frame(kind, header + rest)
        assert entry is None or entry.dev_eui == EUI
