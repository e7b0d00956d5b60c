"""Logs as people save them give the same answer; what is no log is refused."""

import bz2
import gzip
import json
import lzma
import re
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ns_plugin.errors import InputError, MalformedEvent
from ns_plugin.replay import events, log, objects
from tests.replay.samples import EUI, as_v3, as_v3_protobuf, join, lines, replay, up

EVENTS = [up(f_cnt, snr=f_cnt % 5 - 6.0, dr=3) for f_cnt in range(30) if f_cnt not in (7, 8, 20)]
PLAIN = lines(EVENTS)
TOPIC = f"application/1/device/{EUI}/event/up"

FORMS = {
    "array": json.dumps(EVENTS),
    "pretty array": json.dumps(EVENTS, indent=2),
    "pretty objects": "\n".join(json.dumps(event, indent="\t") for event in EVENTS),
    "no line ends": PLAIN.replace("\n", ""),
    "crlf and blank lines": PLAIN.replace("\n", "\r\n\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "mosquitto -v": "".join(f"{TOPIC} {json.dumps(event)}\n" for event in EVENTS),
    "time and topic": "".join(f"[2025-06-15 12:00] {TOPIC} {json.dumps(event)}\n" for event in EVENTS),
    "mosquitto %j": lines({"topic": TOPIC, "payload": json.dumps(event)} for event in EVENTS),
    "mosquitto %J": lines({"topic": TOPIC, "payload": event} for event in EVENTS),
    "wrapped list": json.dumps({"totalCount": 27, "result": EVENTS}),
    "snake case": re.sub(r'"\w+":', lambda key: re.sub("([A-Z])", r"_\1", key[0]).lower(), PLAIN),
    "quoted numbers": re.sub(r": (-?[\d.]+)", r': "\1"', PLAIN),
    "upper-case EUI": PLAIN.replace(EUI, EUI.upper()),
    "newest first": lines(reversed(EVENTS)),
    "out of order": lines(EVENTS[15:] + EVENTS[:15]),
    "large objects": lines(event | {"object": {"text": "{[" * 25_000}} for event in EVENTS),
    "gzip": gzip.compress(PLAIN.encode()),
    "joined gzips": gzip.compress(PLAIN[:999].encode()) + gzip.compress(PLAIN[999:].encode()),
    "gzip without its end": gzip.compress(PLAIN.encode())[:-8],
    "gzip of utf-16": gzip.compress(PLAIN.encode("utf-16")),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_answer(read, form):
    answer = read(FORMS[form])
    assert answer == read(PLAIN)
    assert (answer["received"], answer["lost"], answer["skipped"]) == (27, 3, 0)


@pytest.mark.parametrize("convert", [as_v3, as_v3_protobuf])
@pytest.mark.parametrize("order", [1, -1])
def test_v3_gives_the_same_answer(read, convert, order):
    (old,), (new,) = read([convert(event) for event in EVENTS[::order]])["devices"], read(EVENTS)["devices"]
    assert (old.dev_eui, old.region, old.received, old.lost, old.resets) == (EUI, "EU868", 27, 3, 0)
    assert (old.advice.dr, old.current.predicted_mj_per_frame) == (
        new.advice.dr,
        new.current.predicted_mj_per_frame,
    )


def test_a_payload_in_hex_has_the_same_size(read):
    assert read([as_v3(e) | {"data": "a7" * 20} for e in EVENTS]) == read([as_v3(e) for e in EVENTS])


@pytest.mark.parametrize(("name", "encoding"), [("Tür", "cp1252"), ("T表", "cp932")])
def test_a_legacy_code_page_costs_only_letters(read, name, encoding):
    (device,) = read(PLAIN.replace("pump", name).encode(encoding))["devices"]
    assert (device.name[:2], device.received) == ("T\ufffd", 27)


def test_other_kinds_are_passed_over(read):
    v4, v3 = {"deviceInfo": {"devEui": EUI}}, {"devEUI": EUI}
    others = [
        v4 | {"margin": 7, "batteryLevel": 80},
        v4 | {"downlinkId": 5, "fCntDown": 3, "gatewayId": "00", "txInfo": {"frequency": 869_525_000}},
        v4 | {"level": "WARNING", "code": "UPLINK_F_CNT_RETRANSMISSION"},
        v3 | {"fCnt": 3, "gatewayID": "00", "txInfo": {"frequency": 869_525_000}},
        v3 | {"fCnt": 3, "acknowledged": True},
    ]
    assert read(EVENTS[:9] + others + EVENTS[9:]) == read(EVENTS) | {"other_events": 5}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("glue", ["\n", ""])
def test_an_event_cut_anywhere_costs_only_itself(read, indent, glue):
    first, cut, last = (json.dumps(event, indent=indent) for event in EVENTS[:3])
    for length in range(1, len(cut), 13):
        for rest, received in (("", 1), (last, 2)):
            answer = read(f"{first}\n{cut[:length]}{glue}{rest}")
            assert (answer["received"], answer["skipped"], answer["other_events"]) == (received, 1, 0), length


def test_skipped_records_are_counted_and_placed(read):
    rows = PLAIN.splitlines()
    rows[3:3] = [
        "Connection lost",
        '{"gatewayId": "01", "state": "ONLINE"}',
        "Error",
        json.dumps(up(2, fCnt=-1)),
    ]
    reasons = read("\n".join(rows))["skipped_by_reason"]
    assert {reason: (each.count, each.first.split(", ")[-1]) for reason, each in reasons.items()} == {
        "not JSON, or cut short": (2, "line 4"),
        "JSON, but no device event": (1, "line 5"),
        "an uplink with a wrong fCnt": (1, "line 7"),
    }


def test_overlapping_files_count_each_frame_once(tmp_path):
    (tmp_path / "new").write_text(lines(EVENTS[10:]))
    (tmp_path / "old").write_text(lines(EVENTS[:22]))
    (device,) = replay(tmp_path / "new", tmp_path / "old")["devices"]
    assert (device.received, device.lost, device.resets, device.repeats) == (27, 3, 0, 12)


def test_a_clock_that_was_set_back_does_not_shuffle_the_log(read):
    (device,) = read([up(f_cnt, 600 * (f_cnt % 20)) for f_cnt in range(40)])["devices"]
    assert (device.received, device.lost, device.resets) == (40, 0, 0)


REFUSED = {
    "it is empty": "",
    "line 1 is not JSON": "dev_eui,f_cnt\n01,2\n",
    "only events of other kinds": lines([join(0)]),
    "line 28: an object is over the limit": PLAIN + '{"data": "' + "x" * (1 << 20),
    "no JSON object in 1,048,576": gzip.compress(b"\n" * (8 << 20), 1),
    "line 1: no JSON object in": "x" * (3 << 20),
    "nested more than 100": '{"a":' * 101 + "1" + "}" * 101,
    "line 1: JSON is nested": '{"a":' * 100_000,
    "line 2: JSON is nested": "\n" + "[" * 100_000,
    "is an archive": b"PK\x03\x04rest",
    "compression is damaged": b"\x1f\x8b" + b"\x07" * 50,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_no_log_is_refused_with_the_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_endless_noise_and_too_many_devices_are_refused(read, monkeypatch):
    monkeypatch.setattr(log, "MAX_UNUSABLE", 50)
    monkeypatch.setattr(log, "MAX_DEVICES", 5)
    with pytest.raises(InputError, match="line 51: 50 records in a row"):
        read("{}\n" * 60)
    with pytest.raises(InputError, match="over 5 devices"):
        read([up(1, eui=f"{number:016x}") for number in range(6)])


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "MAX_CHARACTERS", 1 << 14)

    def peak(frames):
        (path := tmp_path / "one-line.json").write_text(json.dumps([up(f_cnt) for f_cnt in range(frames)]))
        tracemalloc.start()
        try:
            assert replay(path)["received"] == frames
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(400) + 40_000 > peak(2000)


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["dr", "snr", "devEui"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=150)
@given(st.sampled_from(list(up(1))), anything)
def test_no_value_crashes_the_parser(key, value):
    for fields in events.unwrap(up(1) | {key: value}):
        try:
            logged = events.parse(fields)
        except MalformedEvent as error:
            assert str(error).startswith(("an uplink", "an event"))
        else:
            assert logged.dev_eui == EUI
