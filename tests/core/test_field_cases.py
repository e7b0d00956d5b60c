"""What goes wrong with ADR in the field, one kind of fault a test, through the core's real entry point."""

import pytest

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Blind, Reception, Setting, Uplink
from ns_plugin.core.network import Network
from ns_plugin.core.state import Status
from tests.core.rig import Rig

both_policies = pytest.mark.parametrize("policy", ["bayes", "cucb"])


def bare_uplink(rig, f_cnt):
    rig.time += 1
    rig.tell(Uplink(rig.time, f_cnt, 5, rig.channels[0], (Reception("gw", -110, 5),), 10))


def is_on_a_commanded_setting(rig):
    """False where stock ADR chose it, so that a test of the setting cannot pass by that."""
    return rig.mac.setting in {outcome.directive.setting for outcome in rig.outcomes if outcome.directive}


@both_policies
@pytest.mark.parametrize("refused", [{0}, {0, 1}, {5, 6, 7}])
def test_01_refused_power_never_leads_to_a_lock_out(policy, refused):
    rig = Rig(level=0 if 0 in refused else 25, quirks={"refused_powers": frozenset(refused)}, policy=policy)
    asked = rig.send(1500)
    assert not rig.server.locked_out
    assert rig.state.status is Status.STEERING
    assert all(sum(request.power == index for request in asked) <= 1 for index in refused)
    assert max(setting.dr for setting in rig.used) == 5


def test_01_a_lock_out_is_reported():
    rig = Rig(quirks={"refused_powers": frozenset(range(8))})
    rig.send(100)
    assert rig.server.locked_out
    assert rig.state.status is Status.LOCKED_OUT
    assert rig.server.directive is None


@pytest.mark.parametrize("level", [-12, -6, 0, 6])
def test_02_steps_after_a_join_follow_the_evidence(level):
    arrived = steered = 0
    for seed in range(20):
        rig = Rig(level, spread=4, seed=seed)
        rig.interval_s = 5
        rig.send(12)
        arrived += sum(rig.arrived)
        steered += any(outcome.directive for outcome in rig.outcomes)
    assert arrived / 240 >= 0.93
    assert steered == 20


@pytest.mark.parametrize(
    ("policy", "target_pdr", "least_pdr"), [("bayes", 0.99, 0.97), ("bayes", 0.96, 0.85), ("cucb", 0.96, 0.7)]
)
def test_03_a_fading_link_is_slowed_down(policy, target_pdr, least_pdr):
    """At its end, SF10 delivers 90% and SF11 costs twice as much: only a high target pays for that."""
    rig = Rig(level=2, policy=policy, target_pdr=target_pdr)
    rig.send(200)
    for _ in range(15):
        rig.levels["gw"] -= 1
        rig.send(30)
    rig.send(300)
    assert max(setting.dr for setting in rig.used[-100:]) <= 3
    assert rig.pdr(200) > least_pdr


def test_03_a_far_device_that_joins_fast_is_slowed_down():
    rig = Rig(level=-9, spread=2.5)
    rig.mac.setting = Setting(5, 0, 1)
    rig.send(150)
    assert rig.mac.setting.dr <= 4
    assert rig.pdr(80) > 0.9


def test_03_collisions_do_not_slow_a_device_down():
    rig = Rig(level=9)
    rig.collisions = 0.3
    rig.send(600)
    assert {setting.dr for setting in rig.used[-400:]} == {5}


def test_04_a_radio_that_tops_out_early_is_credited_no_false_saving():
    rig = Rig(level=14, spread=1, quirks={"max_dbm": 10})
    rig.send(300)
    arms = Arms(rig.state, rig.region, rig.options, rig.network)
    power = rig.mac.setting.power
    assert arms.emitted_dbm(power) == rig.mac.powers_dbm[power]
    assert arms.emitted_dbm(0) - arms.emitted_dbm(power) <= 10 - rig.mac.powers_dbm[power] + 2
    assert rig.pdr(200) > 0.97
    assert is_on_a_commanded_setting(rig)


def test_04_most_such_ceilings_are_found_exactly():
    """A radio is heard only once or twice above its ceiling, which is sometimes too little."""
    learnt = 0
    for seed in range(10):
        rig = Rig(level=14, spread=1, quirks={"max_dbm": 10}, seed=seed)
        rig.send(150)
        arms = Arms(rig.state, rig.region, rig.options, rig.network)
        power = rig.mac.setting.power
        assert arms.emitted_dbm(power) == rig.mac.powers_dbm[power]
        assert rig.pdr(100) > 0.95
        learnt += arms.emitted_dbm(0) == 10
    assert learnt >= 8


def test_05_a_return_to_full_power_is_noticed_and_commanded_again():
    rig = Rig(level=11)
    rig.send(200)
    saving = rig.mac.setting
    assert saving.power >= 4
    rig.mac.setting = saving._replace(power=0)
    rig.send(90)
    assert rig.mac.setting.power >= 4


def test_06_hopping_over_64_channels_is_not_blamed_on_the_link():
    rig = Rig(level=9, region="US915")
    rig.send(200)
    settled = rig.mac.setting
    rig.levels["gw"] = -100
    rig.send(400)
    assert rig.mac.setting.dr == 0
    rig.mac.channels_hz, rig.levels["gw"] = rig.region.default_channels_hz, 9
    rig.send(200)
    assert rig.mac.channels_hz == rig.channels
    assert rig.mac.setting.dr == settled.dr
    assert rig.mac.setting.nb_trans == 1
    assert abs(rig.mac.setting.power - settled.power) <= 2


@pytest.mark.parametrize("region", ["US915", "AU915", "EU868"])
@pytest.mark.parametrize("level", [-10, -12, -14])
def test_06_a_device_that_backed_off_is_not_sent_back_to_the_rate_that_lost_it(region, level):
    for seed in range(4):
        ours, stock = rigs = [Rig(level=-2, region=region, seed=seed, stock=each) for each in (False, True)]
        for rig in rigs:
            rig.send(300)
            rig.levels["gw"] = level
            rig.send(450)
        assert max(setting.dr for setting in ours.used[-200:]) < ours.used[299].dr
        assert ours.pdr(200) >= min(stock.pdr(200), 0.9)


@both_policies
@pytest.mark.parametrize(
    ("region", "payload", "slowest"),
    [("AS923", 10, 2), ("AU915", 30, 3), ("EU868", 100, 3), ("US915", 40, 1)],
)
def test_07_no_rate_is_illegal_or_too_small_for_the_payload(policy, region, payload, slowest):
    rig = Rig(level=-5, region=region, payload=payload, policy=policy)
    rig.mac.setting = Setting(rig.region.max_dr, 0, 1)
    asked = rig.send(100)
    for _ in range(10):
        rig.levels["gw"] -= 0.7
        asked += rig.send(60)
    assert min(request.dr for request in asked) == slowest


@both_policies
def test_08_retries_to_a_device_that_never_answers_are_capped_and_backed_off(policy):
    rig = Rig(quirks={"never_answers": True}, policy=policy)
    assert len(rig.send(500)) <= 12
    assert len(rig.send(4000)) <= 4
    assert rig.state.status is Status.NOT_ANSWERING


def test_09_with_the_adr_bit_off_nothing_is_commanded():
    rig = Rig(quirks={"adr": False})
    assert rig.send(200) == []
    assert not any(outcome.directive for outcome in rig.outcomes)
    assert rig.state.status is Status.ADR_OFF


@pytest.mark.parametrize(
    ("f_cnts", "frames"),
    [
        pytest.param([500, 501, 0, 1, 2], 5, id="restart"),
        pytest.param([65_534, 65_535, 0, 1], 4, id="16-bit wrap"),
        pytest.param([65_534, 65_535, 65_536, 65_537], 4, id="32-bit counter"),
        pytest.param([7, 7, 7, 8, 8, 9], 3, id="repeats"),
    ],
)
def test_10_a_counter_that_restarts_wraps_or_repeats_is_no_loss(f_cnts, frames):
    rig = Rig()
    rig.state.session.from_join = False
    for f_cnt in f_cnts:
        bare_uplink(rig, f_cnt)
    assert (rig.total("received"), rig.total("lost")) == (frames, 0)


def test_11_with_snr_stuck_at_zero_rssi_and_loss_decide():
    near, far = Rig(level=25), Rig(level=-14)
    for rig in (near, far):
        rig.report = lambda _: 0.0
        rig.send(800)
    assert near.mac.setting.dr == 5 and near.mac.setting.power >= 4
    assert far.pdr(400) > 0.85


def test_11_a_saturated_snr_does_not_hide_a_strong_link():
    rig = Rig(level=40)
    rig.report = lambda snr: min(snr, 9.5)
    rig.send(200)
    assert rig.mac.setting.dr == 5 and rig.mac.setting.power >= 6


@pytest.mark.parametrize("present", [2, 3, 6])
def test_12_a_gateway_that_comes_and_goes_is_not_relied_on(present):
    rig = Rig(level=-11)
    for _ in range(30):
        rig.levels["van"] = 10
        rig.send(present)
        del rig.levels["van"]
        rig.send(30 - present)
    assert rig.pdr(800) > 0.93


def test_12_an_excluded_gateway_counts_for_nothing():
    rig = Rig(level=-11, excluded_gateways=frozenset({"van"}))
    rig.levels["van"] = 10
    rig.send(300)
    del rig.levels["van"]
    rig.send(50)
    assert rig.pdr(50) > 0.9
    assert [path.gateway for path in rig.state.link.paths] == ["gw"]


def test_13_a_handful_of_frames_gives_a_useful_decision():
    rig = Rig(level=3)
    rig.interval_s = 8 * 3600
    rig.send(8)
    assert rig.state.status is Status.STEERING
    assert rig.mac.setting.dr >= 4
    assert all(rig.arrived)


@pytest.mark.parametrize("level", [-13, -6, -1, 3, 20])
def test_14_a_steady_link_gets_no_more_commands(level):
    rig = Rig(level)
    rig.send(600)
    assert len(rig.send(1500)) <= 2


def test_15_a_gateway_outage_teaches_nothing_and_is_counted_apart():
    """A decision may fall due in any 23 frames, so the control is the same fleet with no outage."""

    def fleet(level_meanwhile):
        network = Network()
        rigs = [Rig(level=3, network=network, seed=seed) for seed in range(10)]
        for level in [3] * 200 + [level_meanwhile] * 20 + [3] * 3:
            for rig in rigs:
                rig.levels["gw"] = level
                rig.send()
        return rigs

    for rig, control in zip(fleet(-100), fleet(3), strict=True):
        assert rig.total("outage") >= 20
        assert rig.total("lost") <= control.total("lost") + 1
        assert rig.mac.setting == control.mac.setting
        assert is_on_a_commanded_setting(rig)


def test_15_frames_missed_while_the_service_was_down_are_not_loss():
    rig = Rig(level=20)
    rig.send(200)
    setting, rig.service_up = rig.mac.setting, False
    rig.send(20)
    rig.service_up = True
    rig.tell(Blind(rig.time))
    assert rig.send(20) == []
    assert (rig.total("unobserved"), rig.total("lost")) == (20, 0)
    assert rig.mac.setting == setting
