"""Counting, weak channels and advice."""

import pytest

from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.replay.plans import guess_region
from tests.replay.samples import CHANNELS, as_v3, fading_link, join, replay, up
from tests.support.public_data import public_data


@pytest.mark.parametrize(
    ("counters", "expected"),
    [
        pytest.param([0, 1, 4, 5], (4, 2, 0), id="gap"),
        pytest.param([900, 901], (2, 0, 0), id="log begins late"),
        pytest.param([5, 5, 5, 6, 6], (2, 0, 0), id="repeats"),
        pytest.param([500, 501, 0, 1, 3], (5, 1, 1), id="reboot"),
        pytest.param([65_534, 65_535, 0, 1], (4, 0, 1), id="wrap"),
        pytest.param([65_534, 65_535, 65_536], (3, 0, 0), id="32 bits"),
        pytest.param([10, 12, 11, 11, 13], (4, 0, 0), id="overtaken"),
    ],
)
@pytest.mark.parametrize("convert", [dict, as_v3], ids=["timed", "untimed"])
def test_received_lost_and_resets(read, counters, expected, convert):
    (device,) = read([convert(up(f_cnt, 600 * n)) for n, f_cnt in enumerate(counters)])["devices"]
    assert (device.received, device.lost, device.resets) == expected


def test_a_rejoin_is_one_reset_and_the_first_join_none(read):
    again = [join(7000, "0a0b0c0d"), join(7010, "0a0b0c0e"), up(0, 7020, devAddr="0a0b0c0e")]
    (device,) = read([join(-5), *map(up, range(10)), *again])["devices"]
    assert (device.received, device.lost, device.resets) == (11, 0, 1)


def test_a_silence_of_every_device_is_told_apart_and_slows_nobody(read):
    counters = [*range(60), *range(160, 165)]
    log = [up(f_cnt, 600 * f_cnt + 100 * n, eui=f"{n:016x}", snr=6) for f_cnt in counters for n in range(6)]
    for device in read(log)["devices"]:
        assert (device.lost, device.lost_in_outages, device.advice.dr) == (100, 100, 5)


def test_a_weak_link_is_slowed_and_a_strong_one_sped_up(read):
    weak, strong = read(fading_link(-8) + fading_link(8, dr=0, eui="00000000000000b2"))["devices"]
    assert weak.advice.dr < 5
    assert weak.current.predicted_pdr == pytest.approx(weak.pdr, abs=0.15)
    assert weak.advice.predicted_pdr > 0.9
    assert (strong.advice.dr, strong.advice.nb_trans) == (5, 1)
    assert strong.advice.predicted_mj_per_frame < strong.current.predicted_mj_per_frame / 10


def test_the_target_and_tags_bear_on_the_advice(read):
    def advice(**options):
        return read(fading_link(-8), options=Options(**options))["devices"][0].advice

    assert advice(target_pdr=0.6).predicted_mj_per_frame < advice(target_pdr=0.99).predicted_mj_per_frame
    (limited,) = read(fading_link(8, 60, dr=0, tags={"cdlora.max_dr": "3", "cdlora.mode": "x"}))["devices"]
    assert (limited.advice.dr, limited.notes) == (3, [])


@pytest.mark.parametrize("kept", [0, 5])
def test_a_dead_channel_is_named_even_if_it_never_delivers(read, kept):
    (device,) = read([up(f_cnt) for f_cnt in range(400) if f_cnt % 8 != 2 or f_cnt < 8 * kept])["devices"]
    assert device.weak_channels_hz == [CHANNELS[2]]


def test_a_channel_that_is_not_used_is_not_weak(read):
    (device,) = read([up(f_cnt, hz=CHANNELS[f_cnt % 7]) for f_cnt in range(400)])["devices"]
    assert device.weak_channels_hz == []


@pytest.mark.parametrize(
    ("change", "note", "advised"),
    [
        ({"adr": False}, "ADR bit is off", True),
        ({"dr": 6}, "not 125 kHz LoRa", False),
        ({"txInfo": {"frequency": 868_800_000, "modulation": {"fsk": {}}}}, "FSK", False),
        ({"rxInfo": []}, "no gateway readings", False),
        ({"hz": 2_403_000_000, "regionConfigId": "ism2400"}, "give --region", False),
        ({"tags": {"cdlora.min_dr": "slow"}}, "All its tags are ignored, as tag 'cdlora.min_dr'", True),
    ],
)
def test_an_odd_device_is_counted_and_explained(read, change, note, advised):
    (device,) = read([up(f_cnt, **change) for f_cnt in (1, 2, 4)])["devices"]
    assert (device.received, device.lost, device.advice is not None) == (3, 1, advised)
    assert note in " ".join(device.notes)


@pytest.mark.parametrize("name", REGIONS)
def test_a_region_is_guessed_from_its_channels(name):
    defaults = REGIONS[name].default_channels_hz
    heard = defaults[8:16] or defaults  # A fixed plan's second sub-band is the usual one.
    assert guess_region(heard[0], heard).name == name


def test_a_given_region_overrides_the_log(read):
    (device,) = read([up(f_cnt, dr=3) for f_cnt in range(5)], region=REGIONS["US915"])["devices"]
    assert (device.region, device.current.sf) == ("US915", 7)


@pytest.mark.parametrize(
    ("name", "counts", "weak", "slower"),
    [
        ("saint-eynard/indoor", (9417, 4369, 0), [867_500_000, 868_300_000], True),
        ("saint-eynard/outdoor", (13_768, 86, 0), [], False),
        ("bench-v4/events", (107, 0, 0), [], False),
    ],
)
def test_real_logs(name, counts, weak, slower):
    answer = replay(public_data("traces") / f"{name}.ndjson.gz")
    (device,) = answer["devices"]
    assert (device.received, device.lost, device.resets, answer["skipped"]) == (*counts, 0)
    assert device.weak_channels_hz == weak
    assert (device.advice.dr < 5) == slower


def test_a_device_that_falls_silent_is_pointed_out(read):
    steady, dead = read([*map(up, range(90)), *(up(n, eui="00000000000000b2") for n in range(30))])["devices"]
    assert (steady.notes, dead.lost) == ([], 0)
    assert dead.notes == ["Not heard in the log's last 10 hours, which its figures leave out."]
