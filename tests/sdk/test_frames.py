"""The control frames, against the examples in docs/device/protocol.md."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node_sdk import frames, regions
from node_sdk.frames import Answer, Command, Feedback, Hello, Link, Report, Status
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, airtime_s
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.inbox import region_code
from tests.sdk.workload import REGIONS as SDK_REGIONS

FOLLOWING = Status(7, frames.HYBRID)
DOWN = {
    "11 07 05 2c 00 0f ff 0a f9 0c f4": Command(
        7,
        frames.HYBRID,
        channel_mask=0x2C,
        sf_mask=0x0F,
        learner=frames.BAYES,
        target_pdr=0.98,
        link=Link(-3.5, 3),
        survey_rounds=4,
    ),
    "12 e9 1b 0d 00 00 00 30 00 00 65": Feedback.of(1001, [10, 12, None, 6]),
    "13 08 26 00 00 00 ff 14 28 59 f0": Command(
        8,
        frames.DISTRIBUTED,
        learner=frames.BAYES,
        target_pdr=0.96,
        bounds=frames.LearnerBounds(2, 40, frames.budget_steps(9700)),
    ),
    "14 e9 03 0f 14 24 32 ae 06 00 00": frames.Summary(1001, 96, 3, {2: (50, 9), 5: (43, 7)}, 2.5),
}
UP = {
    "18 00 04 0f 01 ff 00 0e 02 01 4e": Hello(
        Status(0, frames.CENTRALIZED), frames.EVERYTHING, 1, 0xFF, 14, 2, 1
    ),
    "19 07 05 07 00 2c 00 8f f9 0c 10": Answer(FOLLOWING, 7, 0, 0x2C, 0x0F, Link(-3.5, 3), extended=True),
    "1a 07 05 ff 3f 00 fa 00 80 00 3a": Report(FOLLOWING, 255, 6.3, 25.0, None),
}


@pytest.mark.parametrize("text", [*DOWN, *UP])
def test_the_documented_examples(text):
    frame, decode = (DOWN[text], frames.decode_downlink) if text in DOWN else (UP[text], frames.decode_uplink)
    assert frame.encode().hex(" ") == text
    assert decode(bytes.fromhex(text)) == frame
    assert text in (Path(__file__).parents[2] / "docs/device/protocol.md").read_text()


def test_the_first_releases_answer_is_not_extended():
    answer = frames.decode_uplink(bytes.fromhex("19 07 05 07 00 2c 00 0f f9 0c 90"))
    assert answer == Answer(FOLLOWING, 7, 0, 0x2C, 0x0F, Link(-3.5, 3), extended=False)


def test_a_frame_fits_every_rate_of_every_region():
    assert all(size >= frames.SIZE for region in SDK_REGIONS for size in region.payloads if size)


@pytest.mark.parametrize("text", UP)
def test_damage_to_an_uplink_frame_is_noticed(text):
    payload = int.from_bytes(bytes.fromhex(text))
    for bit in range(8 * frames.SIZE):
        with pytest.raises(frames.FrameError):
            frames.decode_uplink((payload ^ 1 << bit).to_bytes(frames.SIZE))


@given(st.sampled_from([b"\x11", b"\x12", b"\x13", b"\x14"]), st.binary(min_size=10, max_size=10))
def test_what_decodes_survives_encoding(kind, body):
    try:
        frame = frames.decode_downlink(kind + body)
    except frames.FrameError:
        return
    assert frames.decode_downlink(frame.encode()) == frame


@pytest.mark.parametrize("field", [{"dr": 15}, {"nb_trans": 16}, {"sf_mask": 64}, {"survey_rounds": -1}])
def test_a_field_that_does_not_fit_is_named(field):
    with pytest.raises(ValueError, match=next(iter(field))):
        Command(1, frames.HYBRID, **field).encode()


@pytest.mark.parametrize("name", ["EU868", "US915", "AU915", "AS923", "IN865", "KR920", "EU433", "RU864"])
def test_the_device_and_the_service_agree_on_a_region(name):
    ours, theirs = getattr(regions, name), REGIONS[name]
    limits = theirs.dwell_payload_limits if name == "AS923" else theirs.payload_limits
    assert ours.code == region_code(theirs)
    assert (ours.max_eirp_dbm, ours.max_power_index) == (int(theirs.max_eirp_dbm), theirs.max_power_index)
    assert tuple(ours.payloads[ours.dr0_sf - 7 - dr] for dr in range(theirs.max_dr + 1)) == limits


def test_airtime_is_rounded_up_to_a_millisecond():
    for sf in regions.SFS:
        for size in (0, 11, 51, 242):
            assert 0 <= regions.airtime_ms(sf, size) - 1000 * airtime_s(sf, size + FRAME_OVERHEAD_BYTES) < 1
