"""CAASI for devices that run the SDK."""

import pytest

from node_sdk.node import Node
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk.channels import ask_for_survey
from ns_plugin.core.state import Device
from tests.modes.rig import SdkRig

assigning = pytest.mark.parametrize("mode", [Mode.CENTRALIZED, Mode.HYBRID])


def favour(rig, indices, others_db=0):
    good = {rig.channels[index] for index in indices}
    rig.offsets_db = {hz: 6 if hz in good else others_db for hz in rig.channels}
    return good


def surveys(rig):
    return len({command.seq for command in rig.commands if command.survey_rounds})


@assigning
@pytest.mark.parametrize("region", ["EU868", "US915"])
def test_a_device_is_held_to_its_best_channels(mode, region):
    rig = SdkRig(0, region, mode=mode)
    rig.downlink_loss, good = 0.2, favour(rig, (1, 4, 7))
    rig.send(150)
    assert set(rig.standing.channels_hz) == good
    assert set(rig.send(500)) <= good
    assert surveys(rig) == 1


def test_the_survey_finds_the_devices_own_numbering():
    rig = SdkRig(0, mode=Mode.HYBRID)
    rig.channels = rig.channels[:3] + rig.channels[:2:-1]
    good = favour(rig, (3, 4, 6))
    rig.send(60)
    assert set(rig.send(50)) <= good


def test_a_channel_that_is_never_heard_is_never_assigned():
    rig = SdkRig(0, mode=Mode.HYBRID, channel_group=6)
    rig.network.gateway("gw").channels.update(dict.fromkeys(rig.channels, 0))
    dead = set(rig.channels) - favour(rig, range(2, 8), -100)
    rig.send(150)
    assert len(rig.standing.channels_hz) == 6 and not dead & set(rig.standing.channels_hz)


@assigning
def test_drift_brings_a_new_allocation(mode):
    rig = SdkRig(0, mode=mode)
    favour(rig, (0, 1, 2))
    rig.send(400)
    good = favour(rig, (5, 6, 7), -4)
    rig.send(600)
    assert set(rig.standing.channels_hz) == good
    assert rig.pdr(100) >= 0.95


def test_a_centralized_device_is_moved_off_a_dead_channel():
    rig = SdkRig(0)
    rig.send(300)
    dead = rig.standing.channels_hz[0]
    rig.offsets_db = {dead: -100}
    rig.send(300)
    assert len(rig.standing.channels_hz) == 3 and dead not in rig.send(50)


@pytest.mark.parametrize("placed_first", [False, True])
def test_a_learning_device_has_its_best_channels_whatever_the_verdict(placed_first):
    rig = SdkRig(0, mode=Mode.HYBRID)
    good = favour(rig, (5, 6, 7))
    rig.send(100 * placed_first)
    gateway = rig.network.gateway("gw")
    gateway.arrivals.weak_hz = verdict = frozenset(good)
    rig.state.link.set_weak_channels(verdict, 3 / 8, -10.0)
    rig.send(700)
    assert set(rig.standing.channels_hz) == good and surveys(rig) == 1 + placed_first
    assert {hz for hz, load in gateway.channels.items() if load} == good
    assert rig.network.weak_hz("gw") == verdict


def test_a_learning_device_leaves_a_weak_channel_once_its_survey_agrees():
    rig = SdkRig(0, mode=Mode.HYBRID)
    favour(rig, (5, 6, 7))
    rig.offsets_db[rig.channels[7]] = 3  # It hardly uses this one, so no loss calls for the survey.
    rig.send(300)
    dead = rig.channels[7]
    assert dead in rig.standing.channels_hz
    rig.offsets_db[dead] = -100
    rig.network.gateway("gw").arrivals.weak_hz = frozenset([dead])
    rig.send(60)
    assert len(rig.standing.channels_hz) == 3 and dead not in rig.standing.channels_hz


def test_a_centralized_device_leaves_a_channel_that_is_called_weak():
    rig = SdkRig(0)
    rig.send(100)
    weak = rig.standing.channels_hz[0]
    rig.network.gateway("gw").arrivals.weak_hz = frozenset([weak])
    rig.send(50)
    assert len(rig.standing.channels_hz) == 3 and weak not in rig.send(50)


@assigning
def test_an_operator_can_ask_for_a_survey(mode):
    rig = SdkRig(0, mode=mode)
    favour(rig, (0, 1, 2))
    rig.send(100)
    rig.offsets_db |= dict.fromkeys(rig.channels[5:], 12)
    assert ask_for_survey(rig.state)
    rig.send(50)
    assert set(rig.standing.channels_hz) == set(rig.channels[5:])


def test_a_device_whose_learning_was_reset_is_placed_again():
    rig = SdkRig(0, mode=Mode.HYBRID)
    good = favour(rig, (2, 3, 4))
    rig.send(300)
    rig.state = Device(sdk=rig.state.sdk)
    rig.send(60)
    assert set(rig.standing.channels_hz) == good and surveys(rig) == 2


@assigning
def test_a_steady_device_keeps_its_channels_and_is_not_surveyed_again(mode):
    rig = SdkRig(0, mode=mode)
    rig.send(200)
    assert set(rig.send(2200)) <= set(rig.standing.channels_hz) < set(rig.channels)
    assert surveys(rig) == 1


def test_a_renewal_costs_no_flash_write_and_survives_a_reboot():
    rig = SdkRig(0)
    rig.send(200)
    saved, channels = rig.node.save(), set(rig.standing.channels_hz)
    rig.send(1700)
    assert not rig.node.save_due
    rig.node = Node(rig.config)
    assert rig.node.restore(saved)
    rig.join()
    assert set(rig.send(1200)) == channels


def test_hybrid_prunes_the_rates_that_cannot_reach():
    rig = SdkRig(-13, mode=Mode.HYBRID)
    rig.send(100)
    assert rig.commands[-1].sf_mask == 0b111100


def test_no_channels_for_a_stack_that_cannot_pick_them():
    rig = SdkRig(mode=Mode.HYBRID, controls=14)
    assert set(rig.send(900)) == set(rig.channels)
    assert not ask_for_survey(rig.state) and len(rig.commands) == 1
    assert rig.standing.active is Mode.HYBRID
