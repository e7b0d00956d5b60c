"""Field cases 16 to 28: odd devices and gateways, most of them beside stock ADR on the same link."""

import pytest

from ns_plugin.core import Status
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SNR_FLOOR_DB, airtime_s
from ns_plugin.core.state import STEERED
from ns_plugin.service.census import is_silent
from tests.core.rig import Rig


def pair(level, faults=None, **keys):
    """A device under cdlora, and the same under stock ADR."""
    rigs = Rig(level, **keys), Rig(level, stock=True, **keys)
    for rig in rigs:
        vars(rig).update(faults or {})
    return rigs


def spent_mj(rig, frames, warm_up=200):
    rig.send(warm_up)
    before = rig.mac.battery_mj
    rig.send(frames)
    return rig.mac.battery_mj - before


def true_margin_db(rig):
    dr, power, _ = rig.mac.setting
    backoff_db = rig.mac.powers_dbm[0] - rig.mac.powers_dbm[power]
    return rig.levels["gw"] - backoff_db - SNR_FLOOR_DB[rig.region.sfs[dr]]


@pytest.mark.parametrize("before", [10, 300])
def test_16_a_device_that_is_moved_and_rejoins_is_not_sent_back_to_its_old_setting(before):
    rig = Rig(8)
    rig.send(before)
    rig.levels["gw"] = -12
    rig.join()
    rig.send(300)
    assert rig.pdr(300) >= 0.9


@pytest.mark.parametrize("by_db", [-6, -8])
def test_16_a_smaller_move_across_a_join_is_not_taken_for_a_fade(by_db):
    pdrs = []
    for seed in range(8):
        rig = Rig(-3, spread=2.3, seed=seed)
        rig.send(200)
        rig.levels["gw"] += by_db
        rig.join()
        rig.send(250)
        pdrs.append(rig.pdr(250))
    assert sum(pdrs) / len(pdrs) >= 0.94


@pytest.mark.parametrize("size", [60, 120])
def test_17_one_large_payload_does_not_ban_the_rate_at_which_a_device_is_heard(size):
    rig = Rig(3)
    rig.send(50)
    rig.payload = size
    rig.send()
    rig.payload = 10
    rig.send(100)
    rig.levels["gw"] = -15
    rig.join()
    rig.send(400)
    assert rig.pdr(400) >= 0.9


@pytest.mark.parametrize("level", [-4, 8, 20])
def test_18_gateways_that_are_listed_in_turn_cost_nothing(level):
    ours, stock = pair(level, {"one_gateway_listed": 1.0})
    ours.levels["other"] = stock.levels["other"] = level
    assert spent_mj(ours, 800) <= 1.1 * spent_mj(stock, 800)
    assert ours.mac.setting.nb_trans == 1


@pytest.mark.parametrize("chance", [0.3, 1.0])
def test_19_counters_that_were_never_sent_are_no_loss(chance):
    ours, stock = pair(15, {"counter_skips": chance})
    assert spent_mj(ours, 800) <= 1.1 * spent_mj(stock, 800)
    assert ours.state.totals.recent_pdr > 0.95
    assert ours.state.status in STEERED


def test_19_a_backhaul_that_drops_frames_is_named_and_not_paid_for():
    ours, stock = pair(15, {"backhaul_loss": 0.2})
    assert spent_mj(ours, 800) <= 1.1 * spent_mj(stock, 800)
    assert ours.state.status is Status.INCURABLE_LOSS


@pytest.mark.parametrize(("level", "interval_s"), [(-12, 60), (-14, 120), (-16, 180)])
def test_20_no_command_breaks_the_duty_cycle(level, interval_s):
    rig = Rig(level, spread=3, payload=30)
    rig.interval_s = interval_s
    rig.send(600)
    assert rig.state.commands
    for dr, _, nb_trans in {*rig.used[-300:], *(command.setting for command in rig.state.commands)}:
        assert nb_trans * airtime_s(rig.region.sfs[dr], 30 + FRAME_OVERHEAD_BYTES) <= 0.01 * interval_s


@pytest.mark.parametrize(("level", "dr"), [(10, 2), (-3, 2), (-6, 0)])
def test_21_a_device_that_keeps_its_own_rate_is_asked_ever_less_often(level, dr):
    rig = Rig(level, spread=3)
    rig.own_dr = dr
    rig.send(500)
    assert len(rig.send(1000)) <= 20
    assert rig.state.status is Status.RATE_FIXED


@pytest.mark.parametrize("frames", [6, 24, 144])
def test_22_frequent_joins_cost_no_more_than_under_stock_adr(frames):
    ours, stock = pair(10)
    for rig in (ours, stock):
        for _ in range(720 // frames):
            rig.join()
            rig.send(frames)
    assert ours.mac.battery_mj <= 1.1 * stock.mac.battery_mj
    assert ours.pdr(720) > 0.96


@pytest.mark.parametrize("loss", [0.02, 0.1, 0.25])
def test_23_confirmed_retries_that_lower_the_rate_are_undone(loss):
    ours, stock = pair(12, {"confirmed": True, "downlink_loss": loss})
    assert spent_mj(ours, 1000) <= 1.1 * spent_mj(stock, 1000)


@pytest.mark.parametrize("region", ["EU868", "US915"])
def test_24_an_rssi_that_is_far_too_high_is_not_believed(region):
    for seed in range(5):
        ours, stock = pair(10, {"rssi_offset": 49}, region=region, seed=seed)
        ours.send(300)
        stock.send(300)
        assert ours.pdr(300) >= stock.pdr(300) - 0.03


@pytest.mark.parametrize("offset", [15, 49])
@pytest.mark.parametrize(("level", "region"), [(-6, "EU868"), (-12, "EU868"), (8, "US915")])
def test_24_an_rssi_that_is_too_high_beside_a_stuck_snr_misleads_only_once(level, region, offset):
    for seed in range(3):
        ours, stock = pair(level, {"rssi_offset": offset, "report": lambda _: 0.0}, region=region, seed=seed)
        ours.send(700)
        stock.send(700)
        assert ours.pdr(300) >= min(stock.pdr(300) - 0.03, 0.9)


@pytest.mark.parametrize("fault", [{"counter_stops_at": 0}, {"counter_stops_at": 100}, {"counter_period": 5}])
def test_25_frames_count_although_their_counter_is_stuck(fault):
    rig, _ = pair(3, fault)
    rig.send(400)
    assert rig.total("received") >= 0.98 * sum(rig.arrived)
    assert not is_silent(rig.state, rig.time)
    assert rig.state.status is Status.COUNTER_STUCK
    assert rig.server.directive is None


def test_25_a_counter_that_stops_restarting_is_steered_again():
    rig, _ = pair(3, {"counter_period": 50})
    rig.send(200)
    assert rig.state.status is Status.COUNTER_STUCK
    rig.counter_period = None
    rig.send(200)
    assert rig.state.status is Status.STEERING


@pytest.mark.parametrize("level", [-6, 2, 10])
def test_26_a_higher_target_never_gives_less_margin(level):
    margins = []
    for target_pdr in (0.8, 0.96, 0.99, 0.999):
        rig = Rig(level, target_pdr=target_pdr)
        rig.send(400)
        margins.append(true_margin_db(rig))
    assert margins == sorted(margins)


def test_26_margin_db_keeps_a_device_heard_through_a_drop():
    rig = Rig(6, margin_db=15)
    rig.send(300)
    assert 15 <= true_margin_db(rig) < 19
    rig.levels["gw"] -= 10
    rig.send(50)
    assert rig.pdr(50) > 0.95


@pytest.mark.parametrize(("clear", "covered"), [(4, 4), (20, 10), (90, 54)])
def test_27_margin_is_kept_for_a_weak_state_that_recurs(clear, covered):
    rig, arrived = Rig(), []
    for _ in range(1500 // (clear + covered)):
        rig.levels["gw"] = 12
        rig.send(clear)
        rig.levels["gw"] = -3
        rig.send(covered)
        if len(rig.arrived) > 500:
            arrived += rig.arrived[-covered:]
    assert sum(arrived) / len(arrived) >= 0.9


@pytest.mark.parametrize(("level", "spread"), [(-3, 3), (-8, 3), (0, 6)])
def test_28_repeats_that_are_never_sent_are_not_relied_on(level, spread):
    ours, stock = pair(level, {"sends_once": True}, spread=spread)
    ours.send(1500)
    stock.send(1500)
    assert ours.pdr(1300) >= min(stock.pdr(1300), 0.96) - 0.03


def test_28_repeats_that_are_never_sent_are_not_reported_as_energy():
    rig = Rig(0, spread=6)
    rig.sends_once = True
    rig.send(1000)
    reported, true = rig.state.totals.battery_mj, rig.mac.battery_mj
    rig.send(1000)
    assert rig.state.totals.battery_mj - reported == pytest.approx(rig.mac.battery_mj - true, rel=0.15)
