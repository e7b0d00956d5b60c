"""Collisions, from what a gateway hears."""

import math

import pytest

from ns_plugin.core.radio import airtime_s
from ns_plugin.core.traffic import UNHEARD_FACTOR, Traffic, look_up


def busy(sf, snr_db, per_s=2, hours=1, traffic=None, start=0):
    traffic = traffic or Traffic()
    for frame in range(int(3600 * hours * per_s)):
        traffic.count(start + frame / per_s, sf, snr_db, 1, 20, 8)
    return traffic


def test_among_equals_it_is_pure_aloha():
    suffered, caused = busy(9, 0).collisions
    overlaps = 2 * airtime_s(9, 33) * 2 / 8
    assert look_up(caused, 9, 0) == pytest.approx(overlaps, rel=0.02)
    assert look_up(suffered, 9, 0) == pytest.approx(1 - math.exp(-UNHEARD_FACTOR * overlaps), rel=0.02)


def test_a_strong_frame_captures_and_a_weak_one_does_no_harm():
    suffered, caused = busy(9, 0).collisions
    assert look_up(suffered, 9, 12) < look_up(suffered, 9, 0) / 100
    assert look_up(caused, 9, -12) < look_up(caused, 9, 0) / 100


def test_a_loud_neighbour_drowns_a_faint_frame_of_another_spreading_factor():
    suffered = busy(7, 15).collisions.suffered
    assert look_up(suffered, 12, -17) > 0.3
    assert look_up(suffered, 12, 6) < 0.001


def test_old_traffic_is_forgotten():
    traffic = busy(12, 0, per_s=0.5)
    before = look_up(traffic.collisions.caused, 12, 0)
    busy(7, 20, per_s=0.5, hours=4, traffic=traffic, start=3600)
    assert look_up(traffic.collisions.caused, 12, 0) < before / 10


@pytest.mark.parametrize("snr_db", [-500.0, 500.0])
def test_an_absurd_snr_falls_in_the_nearest_cell(snr_db):
    suffered = busy(12, snr_db, per_s=0.1).collisions.suffered
    assert 0 < look_up(suffered, 12, snr_db) < 1
