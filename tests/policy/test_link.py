"""The link estimate, against links whose truth is known."""

import math
import random

import pytest

from ns_plugin.core.forecast import Forecast
from ns_plugin.core.link import MAX_PATHS, Link, copies_missed, normal_cdf
from ns_plugin.core.network import Network

FLOOR_DB = -7.5


def watch(link, frames, draw, nb_trans=1, need_db=FLOOR_DB):
    """Send frames whose copies each have the level `draw()`. Returns the share that arrived."""
    lost = arrived = 0
    for _ in range(frames):
        level = next((level for level in (draw() for _ in range(nb_trans)) if level >= need_db), None)
        if level is None:
            lost += 1
            continue
        levels = {"gw": (level, True)}
        if lost and link.paths:
            link.lose(lost, need_db, nb_trans, levels)
        link.hear(levels, need_db, nb_trans)
        lost, arrived = 0, arrived + 1
    return arrived / frames


def gauss(mean, spread, stray=0.0, seed=1):
    rng = random.Random(seed)
    return lambda: -99 if rng.random() < stray else rng.gauss(mean, spread)


def predicted(link, sf=7, nb_trans=1):
    return Forecast(link, Network()).delivery(sf, 0.0, nb_trans)


@pytest.mark.parametrize("nb_trans", [1, 3])
@pytest.mark.parametrize(("mean", "spread"), [(5, 2), (-5, 4), (-7.5, 3), (-9, 3)])
def test_mean_and_spread_are_found_even_when_only_the_strong_frames_arrive(mean, spread, nb_trans):
    link = Link()
    watch(link, 1500, gauss(mean, spread), nb_trans)
    assert link.paths[0].mean_db == pytest.approx(mean, abs=0.8)
    assert math.sqrt(link.spread_db2) == pytest.approx(spread, rel=0.2)
    for sf, floor_db in ((7, -7.5), (9, -12.5)):
        assert predicted(link, sf) == pytest.approx(normal_cdf((mean - floor_db) / spread), abs=0.08)


def test_losses_on_a_strong_link_are_stray_and_not_weakness():
    link = Link()
    watch(link, 1000, gauss(8, 2, stray=0.25))
    assert link.paths[0].mean_db == pytest.approx(8, abs=0.6)
    assert link.paths[0].stray_rate == pytest.approx(0.25, abs=0.06)
    assert predicted(link, 12) == pytest.approx(predicted(link, 7), abs=0.001)
    assert predicted(link, nb_trans=3) > 0.97


@pytest.mark.parametrize("nb_trans", [1, 2])
def test_delivery_under_rayleigh_fading_is_predicted_well_at_the_setting_in_use(nb_trans):
    rng, link = random.Random(1), Link()
    arrived = watch(link, 3000, lambda: 2 + 10 * math.log10(rng.expovariate(1)), nb_trans)
    assert predicted(link, nb_trans=nb_trans) == pytest.approx(arrived, abs=0.04)


@pytest.mark.parametrize("step_db", [-8, 8])
def test_a_step_in_level_is_followed_within_a_few_frames(step_db):
    link = Link()
    watch(link, 500, gauss(5, 2))
    link.news = False
    watch(link, 8, gauss(5 + step_db, 2))
    assert link.news
    assert link.paths[0].mean_db == pytest.approx(5 + step_db, abs=2)


def test_a_long_silence_that_ends_at_the_floor_is_a_fade():
    link = Link()
    watch(link, 500, gauss(0, 2))
    link.lose(20, FLOOR_DB, 1, {"gw": (-7.0, True)})
    link.hear({"gw": (-7.0, True)}, FLOOR_DB, 1)
    assert link.paths[0].mean_db < -7


def test_a_long_silence_that_ends_as_strong_as_ever_is_a_blackout():
    link = Link()
    watch(link, 500, gauss(5, 2))
    link.lose(20, FLOOR_DB, 1, {"gw": (5.0, True)})
    assert link.paths[0].mean_db == pytest.approx(5, abs=0.5)
    assert predicted(link) > 0.98


def test_a_receiver_that_blurs_levels_near_its_floor_does_not_make_the_link_look_steady():
    rng, link = random.Random(1), Link()
    for _ in range(800):
        levels = {"gw": (rng.gauss(-7.3, 0.7), True)}
        if link.paths and rng.random() < 0.45:
            link.lose(1, FLOOR_DB, 1, levels)
        link.hear(levels, FLOOR_DB, 1)
    assert predicted(link, 7) == pytest.approx(1 / 1.45, abs=0.08)
    assert predicted(link, 8) < 0.95


def test_a_second_gateway_helps_but_never_makes_delivery_certain():
    rng, alone, both = random.Random(1), Link(), Link()
    for _ in range(600):
        levels = {name: (level, True) for name in "ab" if (level := rng.gauss(-4, 3)) >= FLOOR_DB}
        for link, heard in ((alone, {k: v for k, v in levels.items() if k == "a"}), (both, levels)):
            if heard:
                link.hear(heard, FLOOR_DB, 1)
            else:
                link.lose(1, FLOOR_DB, 1, {})
    miss = 1 - predicted(alone)
    assert miss**2 < 1 - predicted(both) < miss / 2


def test_a_new_gateway_takes_the_place_of_those_that_have_gone():
    link = Link()
    for _ in range(100):
        link.hear({f"old{n}": (5.0, True) for n in range(MAX_PATHS)}, FLOOR_DB, 1)
    for _ in range(1500):
        link.hear({"new": (-2.0, True)}, FLOOR_DB, 1)
    assert link.paths[0].gateway == "new"
    assert len(link.paths) == MAX_PATHS


@pytest.mark.parametrize(("miss", "nb_trans", "copies"), [(0.5, 1, 0), (0, 3, 0), (0.5, 2, 1 / 3), (1, 3, 1)])
def test_copies_missed(miss, nb_trans, copies):
    assert copies_missed(miss, nb_trans) == pytest.approx(copies)
