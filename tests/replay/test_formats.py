"""Other servers' uplinks give the same answer as ChirpStack's, and nothing is guessed silently."""

import json
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ns_plugin.core.regions import REGIONS
from ns_plugin.errors import InputError, MalformedEvent
from ns_plugin.replay import events
from tests.replay.samples import EUI, as_helium, as_old, as_row, as_things_stack, as_v3, lines, stamp, up
from tests.replay.test_frames import on_air, on_gateways_tab, on_tab
from tests.replay.test_reading import EVENTS, PLAIN, anything

TTS = [as_things_stack(event) for event in EVENTS]
IDS = TTS[0]["end_device_ids"]
FORMS = {
    "webhook": lines(TTS),
    "mqtt": "".join(f"v3/app@ttn/devices/pump/up {json.dumps(each)}\n" for each in TTS),
    "storage": "".join(json.dumps({"result": each}) + "\n\n" for each in TTS),
    "console": json.dumps(
        [{"name": "as.up.data.forward", "identifiers": [{"device_ids": IDS}], "data": e} for e in TTS[::-1]]
    ),
    "helium": lines(map(as_helium, EVENTS)),
    "times before v3 events": "".join(f"{e['time']} app/rx {json.dumps(as_v3(e))}\n" for e in EVENTS),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_server_gives_the_same_devices(read, form):
    answer = read(FORMS[form])
    assert (answer["devices"], answer["skipped"], answer["other_events"]) == (read(PLAIN)["devices"], 0, 0)


def test_joins_count_and_other_messages_are_passed_over(read):
    joined = {"end_device_ids": IDS, "received_at": stamp(19_000), "join_accept": {}}
    others = [{"end_device_ids": IDS, "downlink_queued": {}}, TTS[3] | {"simulated": True}]
    answer = read([*TTS, joined, *others, as_things_stack(up(3, 20_000))])
    assert (answer["received"], answer["lost"], answer["other_events"]) == (28, 5, 2)
    helium = [*map(as_helium, EVENTS), as_helium(up(0, 19_000)) | {"type": "join"}, as_helium(up(3, 20_000))]
    assert read(helium)["devices"] == answer["devices"]


def test_an_abp_device_goes_by_its_id(read):
    ids = {"device_id": "pump", "application_ids": {"application_id": "farm"}}
    (device,) = read([each | {"end_device_ids": ids} for each in TTS])["devices"]
    assert (device.dev_eui, device.identified_by, device.received) == ("farm/pump", "name", 27)


def test_packet_brokers_gateways_are_told_apart():
    metadata = [
        {
            "gateway_ids": {"gateway_id": "packetbroker"},
            "packet_broker": {"forwarder_gateway_id": name},
            "rssi": -9,
        }
        for name in "ab"
    ]
    (fields,) = events.unwrap(
        TTS[1] | {"uplink_message": TTS[1]["uplink_message"] | {"rx_metadata": metadata}}
    )
    assert [each.gateway for each in events.parse(fields).event.receptions] == ["a", "b"]


@pytest.mark.parametrize("convert", [as_old, lambda event: event | {"dr": None}])
def test_a_stated_spreading_factor_stands_in_for_a_missing_dr(read, convert):
    (old,), (new,) = read([convert(event) for event in EVENTS])["devices"], read(PLAIN)["devices"]
    assert (old.current.sf, old.current.dr, old.notes) == (9, 3, new.notes)
    assert old.current.predicted_mj_per_frame == new.current.predicted_mj_per_frame


def test_the_region_numbers_a_stated_spreading_factor(read):
    (device,) = read([as_helium(up(n, hz=904_100_000)) for n in range(3)])["devices"]
    assert (device.region, device.current.dr, device.current.sf) == ("US915", 3, 7)
    (device,) = read([as_helium(up(n)) for n in range(3)], region=REGIONS["US915"])["devices"]
    assert device.current.dr == 3


def test_a_stated_spreading_factor_outranks_a_dr_of_0(read):
    (device,) = read([event | {"dr": 0} for event in EVENTS])["devices"]
    assert device.current.sf == read(PLAIN)["devices"][0].current.sf < 12


def test_a_wide_channel_is_not_taken_for_125_khz(read):
    (device,) = read(FORMS["helium"].replace("BW125", "BW500"))["devices"]
    assert (device.received, device.advice) == (27, None)


def test_an_uplink_with_no_rate_at_all_gets_no_advice(read):
    (device,) = read([as_v3(e) | {"txInfo": {"frequency": 868_100_000}} for e in EVENTS])["devices"]
    assert (device.received, device.advice) == (27, None)
    assert "neither its data rate" in device.notes[-1]


@pytest.mark.parametrize(
    ("change", "caveat"),
    [
        ({"dr": None, "txInfo": {"frequency": 868_100_000}}, "taken as DR0"),
        ({"regionConfigId": "us915_0"}, "not those of its data rates in US915"),
        ({"fCnt": None}, "no loss can be counted"),
    ],
)
def test_what_had_to_be_assumed_is_said(read, change, caveat):
    assert caveat in " ".join(read([event | change for event in EVENTS])["assumptions"])
    assert caveat not in " ".join(read(PLAIN)["assumptions"])


@pytest.mark.parametrize("encoding", ["cp932", "gbk", "big5"])
def test_a_letter_that_ends_in_the_byte_of_a_backslash_does_not_break_its_record(read, encoding):
    def letters(pairs):
        return [
            letter for pair in pairs if len(letter := pair.decode(encoding, "ignore")) == 1 and letter > "~"
        ]

    endings = letters(bytes([first, 0x5C]) for first in range(0x81, 0xFF))
    # These end in a byte that begins a letter of UTF-8.
    starts = letters(bytes([0xE0 if encoding == "cp932" else 0xB0, last]) for last in (0xC4, 0xCC, 0xE3))
    names = [start + end + rest for start in starts for end in endings[:12] for rest in ("", '"x', "u")]
    log = "".join(json.dumps(up(n, name=name), ensure_ascii=False) + "\n" for n, name in enumerate(names))
    answer = read(log.encode(encoding))
    assert (answer["received"], answer["skipped"], len(names)) == (108, 0, 108)


FOREIGN = {
    "MQTT messages in Protobuf.*json = true": b"eu868/gateway/01/event/up \n\x17@\x01\x00\x12\x11\x08\xa0\n",
    "packet forwarder's log": 'JSON up: {"rxpk":[{"freq":868.1,"data":"QA=="}]}\n',
    "Actility": lines([{"DevEUI_uplink": {"DevEUI": EUI, "FPort": 1, "FCntUp": 3}}]),
    "The Things Network v2": lines([{"hardware_serial": EUI, "counter": 2}]),
    "without radio data.*field_mask": lines([{"end_device_ids": IDS, "uplink_message": {"f_port": 1}}]),
    "header lacks rx_info, tx_info.*from event_up": "time;DevEUI;fCnt\n1;2;3\n" * 60_000,
    "Helium Console's event log": lines([{"category": "uplink", "sub_category": "uplink_confirmed"}]),
    "v3's table device_up": "id,received_at,dev_eui,dr,f_cnt,rx_info\n1,2,3,4,5,6\n",
    "an SQL dump": "INSERT INTO event_up VALUES ('{}');\n",
    "a server's own log": "2025-01-01T00:00:00Z  INFO chirpstack::uplink: Uplink received\n",
    "a web page": "<!DOCTYPE html>\n<html><style>p { color: red }</style>",
    "Python's printed": f"{EVENTS[0]}\n",
    "zstd.*zstdcat": b"\x28\xb5\x2f\xfd" + bytes(40),
    "binary data": random.Random(1).randbytes(999),
    "JSON of another kind, with keys such as city, rain": '{"city": "Lyon", "rain": 3}',
    "plain text": "Dear all\n",
}


@pytest.mark.parametrize("cause", FOREIGN)
def test_anything_else_is_named_in_one_line_with_a_remedy(read, cause):
    with pytest.raises(InputError, match=f"seems to be.*{cause}") as refusal:
        read(FOREIGN[cause])
    assert str(refusal.value).isprintable()


def paths(value):
    members = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [(key, *rest) for key, member in members for rest in ((), *paths(member))]


def changed(value, path, new):
    if not path:
        return new
    copy = value.copy()
    copy[path[0]] = changed(value[path[0]], path[1:], new)
    return copy


RECORDS = [
    *(convert(up(1)) for convert in (dict, as_old, as_row, as_things_stack, as_helium)),
    *on_air(up(1), answer=7, request=(5, 2, 1)),
    *on_gateways_tab(up(1), answer=7, request=(5, 2, 1)),
    *on_tab(up(1), answer=7, request=(5, 2, 1)),
]


@settings(max_examples=400)
@given(st.sampled_from([(record, path) for record in RECORDS for path in paths(record)]), anything)
def test_no_value_anywhere_crashes_a_reader(place, value):
    for fields in events.unwrap(changed(*place, value)):
        with suppress(MalformedEvent):
            logged = events.parse(fields)
            assert logged is None or logged.dev_eui.isprintable()
