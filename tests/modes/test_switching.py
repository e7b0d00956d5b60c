"""Modes, through the core's one entry point, with the real SDK at the other end."""

import itertools

import pytest

from node_sdk import frames
from node_sdk.node import Node
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk.orders import release_frame
from ns_plugin.core.sdk.state import MODES
from ns_plugin.core.state import Device, Status
from tests.modes.rig import SdkRig


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(MODES, 2)))
def test_a_switch_is_pending_until_confirmed_and_keeps_what_was_learnt(first, second):
    rig = SdkRig(8, mode=first)
    rig.send(150)
    assert rig.standing[:4] == (first, first, True, False)
    rig.tag(mode=second)
    rig.downlink_loss = 1.0
    rig.send(8)
    assert rig.standing[:4] == (second, first, True, True)
    rig.downlink_loss = 0.0
    rig.send(6)
    assert rig.standing[:4] == (second, second, True, False)
    assert rig.node.status.mode == MODES.index(second)
    rig.send(60)
    assert {setting.dr for setting in rig.used[-74:]} == {5}
    assert rig.mac.powers_dbm[rig.used[-1].power] < 14
    assert rig.state.link.paths[0].mean_db == pytest.approx(8, abs=2.5)
    assert rig.state.status is Status.STEERING


def test_the_service_takes_over_the_estimate_that_the_device_made():
    rig = SdkRig(-10, mode=Mode.DISTRIBUTED)
    rig.send(80)  # Past its first Report; the next is 255 uplinks later.
    rig.levels["gw"] = 6
    rig.send(200)
    assert rig.state.link.paths[0].mean_db < -5
    rig.tag(mode=Mode.CENTRALIZED)
    while rig.standing.pending:
        rig.send()
    assert rig.state.link.paths[0].mean_db == pytest.approx(6, abs=2.5)


def test_stock_adr_never_gets_a_word_in():
    rig = SdkRig(8, mode=Mode.HYBRID)
    rig.send(20)
    before = len(rig.requests)
    rig.send(300)
    assert len(rig.requests) == before and rig.server.directive is None
    rig.tag(mode=Mode.CENTRALIZED)
    rig.send(200)
    assert set(rig.requests[before:]) <= {command.setting for command in rig.state.commands}


def test_an_unmodified_device_stays_centralized_and_is_reported():
    rig = SdkRig(8, mode=Mode.HYBRID)
    rig.node = None
    rig.send(100)
    assert rig.standing[:4] == (Mode.HYBRID, Mode.CENTRALIZED, False, False)
    assert "needs the node SDK" in rig.standing.problem
    assert (rig.state.status, rig.state.sdk, rig.queued) == (Status.STEERING, None, [])
    assert rig.used[-1].dr == 5


def test_a_stack_that_cannot_set_its_rate_stays_centralized():
    rig = SdkRig(mode=Mode.HYBRID, controls=frames.CHANNELS)
    rig.send(100)
    assert (rig.standing.active, rig.standing.pending) == (Mode.CENTRALIZED, False)
    assert "data rate" in rig.standing.problem
    assert len(rig.standing.channels_hz) == 3


def test_tags_reach_the_device():
    rig = SdkRig(10, mode=Mode.DISTRIBUTED, min_dr=2, max_dr=3, policy="cucb", target_pdr=0.9)
    rig.send(100)
    assert {setting.dr for setting in rig.used[10:]} <= {2, 3}
    assert (rig.node.status.learner, rig.commands[-1].target_pdr) == (frames.CUCB, 0.9)


def test_a_refused_limit_is_reported_and_the_mode_still_changes():
    rig = SdkRig(10, mode=Mode.DISTRIBUTED, max_dr=1)
    rig.config.region.payloads = (242, 125, 53, 11, 0, 0)  # Its maker knows of a dwell time.
    rig.send(100)
    assert rig.standing.active is Mode.DISTRIBUTED and "refused" in rig.standing.problem
    assert len(rig.commands) == 2
    rig.tag(max_dr=4)
    rig.send(10)
    assert (rig.standing.problem, rig.used[-1].dr) == ("", 4)


@pytest.mark.parametrize("firmware", [Mode.CENTRALIZED, Mode.DISTRIBUTED])
def test_observing_sends_nothing(firmware):
    rig = SdkRig(mode=Mode.OBSERVE, firmware=firmware)
    rig.send(200)
    assert rig.standing.sdk and not rig.queued and release_frame(rig.state) is None
    assert not any(outcome.directive for outcome in rig.outcomes)


@pytest.mark.parametrize("mode", MODES)
def test_a_pause_hands_the_device_back_with_one_command(mode):
    rig = SdkRig(mode=mode)
    rig.send(100)
    rig.tag(mode=Mode.OBSERVE)
    before = len(rig.queued)
    assert set(rig.send(1200)) == set(rig.channels)
    assert rig.queued[before:] == [frames.Command(rig.node.status.seq, frames.CENTRALIZED)]
    assert rig.mac.adr and rig.server.directive is None and release_frame(rig.state) is None
    rig.tag(mode=mode)
    rig.send(80)
    assert rig.standing[:4] == (mode, mode, True, False)


def test_the_way_out_frees_a_device_with_no_service():
    rig = SdkRig(mode=Mode.HYBRID)
    rig.send(100)
    rig.service_up, rig.queue = False, [release_frame(rig.state)]
    assert set(rig.send(80)) == set(rig.channels)
    assert rig.mac.adr


@pytest.mark.parametrize("mode", MODES)
def test_a_dead_service_leaves_it_safe_and_a_new_one_finds_it(mode):
    rig = SdkRig(mode=mode)
    rig.send(100)
    # Stock ADR, which a centralized device is left to, does not follow a fade well.
    rig.service_up, rig.levels["gw"] = False, -6 if mode.on_device else 5
    rig.send(400)
    assert rig.pdr(100) > 0.9
    rig.service_up, rig.state = True, Device()
    rig.send(1100)  # By now its hellos are 1,024 uplinks apart.
    assert rig.standing[:4] == (mode, mode, True, False)
    assert not rig.node.status.fallback


@pytest.mark.parametrize("keeps_state", [True, False])
def test_a_reboot_is_put_right(keeps_state):
    rig = SdkRig(mode=Mode.HYBRID)
    rig.send(100)
    assigned, state, rig.node = rig.standing.channels_hz, rig.node.save(), Node(rig.config)
    if keeps_state:
        rig.node.restore(state)
    rig.join()
    rig.send(10)
    assert set(rig.send(30)) <= set(assigned)
    assert rig.standing[:4] == (Mode.HYBRID, Mode.HYBRID, True, False)


def test_new_firmware_without_the_sdk_is_sent_nothing():
    rig = SdkRig(mode=Mode.HYBRID)
    rig.send(100)
    rig.node, rig.mac.adr, before = None, True, len(rig.queued)
    rig.join()
    rig.send(140)
    assert len(rig.queued) == before and not rig.standing.sdk
    assert rig.used[-1].dr == 5
