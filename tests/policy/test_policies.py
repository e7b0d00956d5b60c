"""What `bayes` and `cucb` choose for one device."""

import random
from itertools import groupby, pairwise

import msgspec
import pytest
from msgspec import structs

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.policies import bayes, cucb
from tests.core.rig import Rig
from tests.policy.test_traffic import busy


def arms_of(rig, **options):
    return Arms(rig.state, rig.region, structs.replace(rig.options, **options), rig.network)


def best(rig, **options):
    return bayes.ranked(arms_of(rig, **options))[0][1]


@pytest.mark.parametrize("seed", range(24))
def test_the_pruned_search_finds_the_first_of_the_full_ranking(seed):
    rng = random.Random(seed)
    rig = Rig(rng.uniform(-14, 20), rng.choice(["EU868", "US915"]), spread=rng.uniform(1, 6), seed=seed)
    rig.levels["far"], rig.collisions = rng.uniform(-20, 0), rng.choice([0, 0.2])
    rig.send(rng.choice([10, 80]))
    rig.network.gateway("gw").traffic = busy(rng.randint(7, 10), rng.uniform(-10, 10), hours=0.1)
    arms = arms_of(rig, target_pdr=rng.choice([0.3, 0.9, 0.95, 0.999]))
    cost, _ = min(bayes.Costs(arms).search(float("inf")))
    assert cost == pytest.approx(bayes.ranked(arms)[0][0])


@pytest.mark.parametrize("level", [-12, -4, 5])
def test_a_higher_target_buys_more_delivery_with_more_energy(level):
    rig = Rig(level, spread=3)
    rig.send(200)
    arms, chosen = arms_of(rig), [best(rig, target_pdr=t) for t in (0.5, 0.8, 0.95, 0.99, 0.999)]
    for cheaper, safer in pairwise(chosen):
        assert arms.delivery(cheaper) <= arms.delivery(safer)
        assert arms.energy_mj(cheaper) <= arms.energy_mj(safer)
    assert arms.delivery(chosen[0]) < 0.99 < arms.delivery(chosen[-1])


def test_a_far_device_is_not_starved_to_save_energy():
    rig = Rig(-17, spread=3)
    rig.send(600)
    assert rig.pdr(500) > 0.78


def test_a_crowded_spreading_factor_is_avoided():
    rig = Rig(-2, spread=1.5)
    rig.send(200)
    assert best(rig, max_nb_trans=1).dr == 5
    rig.network.gateway("gw").traffic = busy(7, -3, per_s=15, hours=0.1)
    assert best(rig, max_nb_trans=1).dr == 4


def test_the_operators_limits_hold():
    for level in (-11, 20):
        rig = Rig(level, spread=4, min_dr=2, max_dr=3, max_nb_trans=1)
        rig.send(300)
        assert {(setting.dr in (2, 3), setting.nb_trans) for setting in rig.used[20:]} == {(True, 1)}


def test_ranking_changes_nothing():
    rig = Rig(0)
    rig.send(50)
    before = msgspec.msgpack.encode((rig.state, rig.network))
    best(rig)
    assert msgspec.msgpack.encode((rig.state, rig.network)) == before


def test_a_device_that_gets_downlinks_all_the_time_still_gets_a_modest_saving():
    rig = Rig(20)
    rig.send(400)
    session = rig.state.session
    session.setting, session.heard_downlink_f_cnt = Setting(5, 3, 1), session.f_cnt
    rig.state.commands[-1].start = session.f_cnt - 2
    assert bayes.choose(arms_of(rig))[0] == session.setting
    rig.state.commands[-1].start = session.f_cnt - bayes.RESTED_FRAMES
    assert bayes.choose(arms_of(rig))[0].power > 3


def test_a_wrong_ceiling_cannot_lead_to_a_power_that_is_out_of_reach():
    rig = Rig(0)
    rig.send(100)
    rig.state.session.setting, rig.state.power.ceiling_dbm = Setting(5, 0, 1), 4.0
    assert not arms_of(rig).within_reach(5, 7)


@pytest.mark.parametrize("level", [-14, -5, 4])
@pytest.mark.parametrize("policy", ["bayes", "cucb"])
def test_no_policy_commands_a_setting_that_is_out_of_reach(policy, level):
    rig = Rig(level, spread=2, policy=policy, target_pdr=0.1)
    rig.send(800)
    silences = [len(list(run)) for arrived, run in groupby(rig.arrived) if not arrived]
    assert max(silences, default=0) < 30


def test_cucb_tries_every_arm_in_runs_and_comes_to_prefer_the_cheap_ones():
    rig = Rig(25, policy="cucb")
    asked = rig.send(4000)
    assert {setting.dr for setting in rig.used} == set(range(6))
    assert {setting.power for setting in rig.used} >= set(range(2, 8))
    assert len(asked) <= 4000 / cucb.RUN_FRAMES + 2
    bandit = rig.state.bandit
    assert max(range(6), key=bandit.dr_counts.__getitem__) == 5
    assert max(range(8), key=bandit.power_counts.__getitem__) == 7
    assert sum(bandit.dr_counts) == 4000
