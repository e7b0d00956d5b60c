"""What the service has learnt about real links holds for a device that learns for itself."""

import pytest

from node_sdk import frames
from node_sdk.node import Node
from ns_plugin.core import guard
from ns_plugin.core.options import Mode
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SNR_FLOOR_DB, airtime_s
from tests.modes.rig import SdkRig

both_modes = pytest.mark.parametrize("mode", [Mode.HYBRID, Mode.DISTRIBUTED])


def settled(level, mode, uplinks=300, **options):
    rig = SdkRig(level, mode=mode, firmware=mode, **options)
    rig.send(uplinks)
    return rig


def mj_per_uplink(rig, uplinks):
    before = rig.mac.battery_mj
    rig.send(uplinks)
    return (rig.mac.battery_mj - before) / uplinks


def margins_db(rig, uplinks):
    """Of the mean level, at each of the last settings."""
    top, powers, sfs = rig.mac.powers_dbm[0], rig.mac.powers_dbm, rig.region.sfs
    level = rig.levels["gw"]
    return [level - top + powers[power] - SNR_FLOOR_DB[sfs[dr]] for dr, power, _ in rig.used[-uplinks:]]


@both_modes
@pytest.mark.parametrize(("level", "most"), [(8, 1.1), (-4, 1.3), (-12, 1.3)])
def test_loss_in_the_backhaul_is_not_answered_with_energy(mode, level, most):
    clean, lossy = settled(level, mode, 500), settled(level, mode, 0)
    lossy.backhaul_loss = 0.2
    lossy.send(500)
    assert mj_per_uplink(lossy, 600) < most * mj_per_uplink(clean, 600)
    assert lossy.pdr(600) > 0.74


@both_modes
def test_collisions_are_answered_with_repeats_on_another_channel(mode):
    rig = settled(8, mode, 0)
    rig.collisions = 0.2
    rig.send(600)
    assert rig.pdr(300) > 0.94 and {setting.dr for setting in rig.used[-300:]} == {5}
    copies = [rig.send() for _ in range(30)]
    assert sum(len(hz) > 1 and hz[0] != hz[1] for hz in copies) >= 25


@both_modes
@pytest.mark.parametrize("reboots", [False, True])
def test_a_device_that_is_moved_away_and_joins_again_is_soon_heard(mode, reboots):
    rig = settled(12, mode)
    rig.levels["gw"] = -14
    if reboots:
        state, rig.node = rig.node.save(), Node(rig.config)
        assert rig.node.restore(state)
    rig.join()
    rig.send(5)
    assert any(rig.arrived[-5:])
    rig.send(200)
    assert rig.pdr(200) > 0.88 and not rig.node.status.fallback


@both_modes
def test_a_device_that_is_moved_closer_and_joins_again_soon_spends_less(mode):
    rig = settled(-14, mode)
    rig.levels["gw"] = 12
    rig.join()
    rig.send(60)
    assert mj_per_uplink(rig, 100) < 1.2 * mj_per_uplink(settled(12, mode), 100)


def test_it_looks_at_the_other_channels_when_its_own_fall():
    rig = settled(-3, Mode.DISTRIBUTED, 0)
    first, second = rig.channels[:2], rig.channels[4:6]
    rig.offsets_db = dict.fromkeys(first, 7)
    rig.send(400)
    rig.offsets_db = dict.fromkeys(first, -7) | dict.fromkeys(second, 7)
    rig.send(600)
    assert sum(hz in second for hz in rig.send(100)) >= 85


@both_modes
@pytest.mark.parametrize("level", [10, -2])
def test_the_operators_margin_is_kept_and_not_much_exceeded(mode, level):
    rig = settled(level, mode, margin_db=15)
    kept = margins_db(rig, 150)
    assert min(kept) > 14 and sum(kept) / len(kept) < 18
    rig.tag(margin_db=0)
    rig.send(150)
    assert max(margins_db(rig, 50)) < 14


@both_modes
def test_the_battery_budget_outranks_the_target_and_the_margin(mode):
    free = guard.mah_per_year(mj_per_uplink(settled(-11, mode, margin_db=8), 300), 600)
    rig = settled(-11, mode, margin_db=8, battery_mah_per_year=free / 3)
    assert free / 7 < guard.mah_per_year(mj_per_uplink(rig, 1100), 600) <= free / 3
    assert rig.pdr(1100) > 0.6


@both_modes
def test_a_budget_that_no_setting_in_reach_meets_does_not_strand_the_device(mode):
    rig = settled(-14, mode, 600, battery_mah_per_year=1)
    assert rig.pdr(300) > 0.5 and {setting.nb_trans for setting in rig.used[-300:]} == {1}


@both_modes
def test_max_nb_trans_holds(mode):
    rig = settled(8, mode, 0, max_nb_trans=1)
    rig.collisions = 0.2
    rig.send(400)
    assert {setting.nb_trans for setting in rig.used[-300:]} == {1}


@both_modes
def test_repeats_stay_within_the_duty_cycle(mode):
    rig = settled(-19, mode, 0)
    rig.interval_s, rig.spread = 180, 3
    rig.send(500)
    size = rig.payload + FRAME_OVERHEAD_BYTES
    on_air_s = sum(airtime_s(rig.region.sfs[dr], size) * copies for dr, _, copies in rig.used[-300:])
    assert 0.005 < on_air_s / (300 * rig.interval_s) <= 0.01


def test_limits_are_not_lifted_while_the_device_says_hello_again():
    rig = settled(5, Mode.DISTRIBUTED, margin_db=10)
    before = len(rig.commands)
    rig.send(1000)
    assert [command.bounds for command in rig.commands[before:]] == [frames.LearnerBounds(0, 40, 0)]


@both_modes
def test_feedback_comes_seldom_on_a_steady_link_and_at_once_on_a_change(mode):
    rig = settled(5, mode, 400)
    before = rig.downlinks
    rig.send(500)
    assert rig.downlinks - before <= 8
    while not rig.queue:
        rig.send()
    rig.send(20)
    rig.levels["gw"] -= 5
    rig.send(20)
    assert any(isinstance(frame, frames.Summary) and frame.changed for frame in rig.queued[-2:])


@both_modes
def test_feedback_comes_soon_after_a_gateways_outage(mode):
    rig = settled(-3, mode, 400)
    rig.levels["gw"], start = -100, rig.time
    rig.send(40)
    rig.network.gateway("gw").outages.append((start, rig.time + rig.interval_s))
    rig.levels["gw"], before = -3, len(rig.queued)
    rig.send(10)
    assert [(type(frame), frame.lost) for frame in rig.queued[before:]] == [(frames.Summary, 0)]
