"""Airtime, energy, regional tables and tags."""

import pytest

from ns_plugin.core.options import Mode, Options, apply_tags
from ns_plugin.core.radio import RADIOS, airtime_s
from ns_plugin.core.regions import REGIONS, region_named


@pytest.mark.parametrize(
    ("sf", "size", "milliseconds"), [(7, 23, 61.696), (9, 23, 205.824), (11, 23, 823.296), (12, 64, 2793.472)]
)
def test_airtime(sf, size, milliseconds):
    assert airtime_s(sf, size) * 1000 == pytest.approx(milliseconds)


def test_energy_is_supply_current_and_both_receive_windows():
    assert RADIOS["generic"].transmit_mj(14, 0.1) == pytest.approx(3.3 * (44 * 0.1 + 11 * 0.05))
    assert RADIOS["sx1262"].transmit_mj(4, 1) == pytest.approx(3.3 * ((46.2 + 57) / 2 + 4.6 * 0.05))


@pytest.mark.parametrize(
    ("name", "region"),
    [
        ("eu868", "EU868"),
        ("us915_1", "US915"),
        ("AS923-2", "AS923_2"),
        ("as923-1", "AS923"),
        ("cn470_10", "CN470"),
    ],
)
def test_regions_by_their_usual_names(name, region):
    assert region_named(name) is REGIONS[region]


def test_an_unknown_region_is_none():
    assert region_named("ism2400") is None


@pytest.mark.parametrize("region", REGIONS.values(), ids=REGIONS)
def test_every_rate_has_a_payload_limit_and_dwell_limits_fit_their_time(region):
    assert len(region.payload_limits) == len(region.sfs)
    limits = region.payload_limits if region.name == "US915" else region.dwell_payload_limits or ()
    most_s = 1.0 if region.name == "CN470" else 0.4
    assert all(
        airtime_s(sf, size + 13) <= most_s for sf, size in zip(region.sfs, limits, strict=False) if size
    )


def test_tags_are_taken_in_any_usual_spelling():
    tags = {"CDLORA.Mode ": " Observe", "cdlora.target-pdr": "99,5%", "cdlora.min_dr": "DR2", "floor": "3"}
    assert apply_tags(Options(), tags) == (Options(mode=Mode.OBSERVE, target_pdr=0.995, min_dr=2), [])


@pytest.mark.parametrize(
    ("tags", "fix"),
    [
        ({"cdlora.mode": "central"}, "one of observe, centralized"),
        ({"cdlora.target_pdr": "95"}, "between 0 and 1"),
        ({"cdlora.target_pdr": "nan"}, "between 0 and 1"),
        ({"cdlora.maxdr": "3"}, "cdlora.max_dr"),
        ({"cdlora.min_dr": "4", "cdlora.max_dr": "2"}, "lower it"),
    ],
)
def test_a_wrong_tag_names_its_fix_and_stops_steering(tags, fix):
    options, (problem,) = apply_tags(Options(), tags)
    assert fix in problem
    assert options.mode is Mode.OBSERVE
