"""The survey, the allocation of channels, and the pruning of spreading factors."""

from collections import Counter

from ns_plugin.core import caasi
from tests.core.rig import Rig

CHANNELS = tuple(range(1, 9))


def survey(level_db, *, better=None, heard=None):
    """Twenty frames on each channel, but for the counts in `heard`; `better` adds dB to some."""
    made = caasi.Survey()
    for channel in CHANNELS:
        for _ in range((heard or {}).get(channel, 20)):
            made.record(channel, level_db + (better or {}).get(channel, 0))
    return made


def test_a_channel_that_is_nearly_dead_is_avoided_though_its_few_frames_look_best():
    surveys = [survey(0, better={3: 2}, heard={3: 1}) for _ in range(4)]
    assert not any(3 in group for group in caasi.allocate(surveys, CHANNELS, 3))
    assert 3 in caasi.allocate(surveys, CHANNELS, 3, "paper")[0]


def test_the_paper_deals_the_best_channels_to_the_weakest_devices():
    surveys = [survey(level, better={channel: channel for channel in CHANNELS}) for level in (9, -9, 3, -3)]
    assert caasi.allocate(surveys, CHANNELS, 2, "paper") == [(1, 2), (7, 8), (3, 4), (5, 6)]


def test_equal_channels_are_loaded_evenly():
    groups = caasi.allocate([survey(level) for level in range(40)], CHANNELS, 3)
    assert all(len(set(group)) == 3 for group in groups)
    assert Counter(channel for group in groups for channel in group) == dict.fromkeys(CHANNELS, 15)


def test_a_newcomer_takes_the_emptiest_good_channels():
    load = dict.fromkeys(CHANNELS, 10) | {2: 0, 5: 0, 7: 0}
    assert caasi.place(survey(0, better={7: -15}), load, 2) == (2, 5)
    assert (load[2], load[5], load[7]) == (1, 1, 0)


def test_drift_is_a_change_in_the_channels_held_or_in_the_level():
    held = caasi.Assignment("gw", (1, 2), (7,), level_db=0)
    assert not caasi.has_drifted(survey(1), held, CHANNELS)
    assert caasi.has_drifted(survey(0, better={1: -6, 2: -6}), held, CHANNELS)
    assert caasi.has_drifted(survey(-10), held, CHANNELS)


def test_ordinary_traffic_gives_an_assignment_with_weak_spreading_factors_pruned():
    rig = Rig(level=-13)
    rig.send(100)
    assignment = rig.state.assignment
    assert len(assignment.channels_hz) == 3 and set(assignment.channels_hz) < set(rig.channels)
    assert 8 not in assignment.sfs and 10 in assignment.sfs
