"""The limits of the law, the region and the operator, which hold whatever the policy wants."""

import pytest

from ns_plugin.core import Arms, Downlink, Limit, Mac, Reception, Setting, Status, Uplink, binding_limit
from ns_plugin.core.events import RELAY_PORT, Answer
from ns_plugin.core.guard import mah_per_year
from ns_plugin.core.network import BUDGET_WINDOW_S
from tests.core.rig import Rig

both_policies = pytest.mark.parametrize("policy", ["bayes", "cucb"])


def arms_of(rig):
    return Arms(rig.state, rig.region, rig.options, rig.network)


def tell_uplink(rig, dr, size=10, **keys):
    rig.time += 600
    keys.setdefault("mac", Mac())
    receptions = (Reception("gw", -112, 5),)
    rig.tell(Uplink(rig.time, rig.state.session.f_cnt + 1, dr, rig.channels[0], receptions, size, **keys))


@both_policies
def test_a_payload_table_never_forbids_the_rate_at_which_a_device_is_heard(policy):
    rig = Rig(-18, "CN470", payload=30, policy=policy)
    assert all(request.dr < 2 for request in rig.send(300))
    assert rig.pdr(300) > 0.5


@pytest.mark.parametrize("region", ["AS923", "AU915"])
def test_a_slow_frame_lifts_the_dwell_limit_only_until_the_server_sets_it_or_the_session_ends(region):
    rig = Rig(region=region)
    tell_uplink(rig, 0)
    tell_uplink(rig, 3)
    assert arms_of(rig).drs[0] == 0
    rig.tell(Downlink(rig.time + 1, "gw", 0.1, dwell_limited=True))
    tell_uplink(rig, 3, mac=Mac(tx_param_answer=True))
    assert arms_of(rig).drs[0] == 2

    rig.tell(Downlink(rig.time + 1, "gw", 0.1, dwell_limited=False))
    assert arms_of(rig).drs[0] == 2
    tell_uplink(rig, 3, mac=Mac(tx_param_answer=True))
    assert arms_of(rig).drs[0] == 0

    rig.join()
    tell_uplink(rig, 3)
    assert arms_of(rig).drs[0] == 2


def test_with_the_adr_bit_off_an_answer_that_takes_only_the_mask_is_no_refusal():
    rig = Rig()
    tell_uplink(rig, 0, adr=False)
    for _ in range(4):
        rig.tell(Downlink(rig.time + 1, "gw", 0.1, Setting(0, 0, 1)))
        tell_uplink(rig, 0, adr=False, mac=Mac(Answer(power=False, dr=False)))
    assert rig.state.status is Status.ADR_OFF
    tell_uplink(rig, 3)
    assert rig.state.status is not Status.LOCKED_OUT
    assert (arms_of(rig).drs[0], arms_of(rig).powers[0]) == (0, 0)


def test_a_relay_is_left_to_stock_adr():
    rig = Rig()
    rig.send(30)
    assert rig.server.directive is not None
    tell_uplink(rig, 5, size=0, f_port=RELAY_PORT)
    for _ in range(100):
        tell_uplink(rig, 5)
    assert rig.state.status is Status.UNSUPPORTED
    assert rig.server.directive is None


def test_a_downlink_in_rx2_costs_the_device_and_the_gateway_its_own_airtime():
    costs = []
    for airtime_s in (0.046, 1.155):
        rig = Rig(20)
        while rig.state.command is None:
            tell_uplink(rig, 5)
        setting = rig.state.command.setting
        tell_uplink(rig, 5)
        rig.tell(Downlink(rig.time + 1, "gw", airtime_s, setting))
        costs.append((rig.outcomes[-1].battery_mj, rig.network.gateway("gw").debt_s))
        assert costs[-1][1] <= rig.options.gateway_duty * BUDGET_WINDOW_S
    (in_rx1_mj, in_rx1_s), (in_rx2_mj, in_rx2_s) = costs
    assert in_rx2_mj > 10 * in_rx1_mj
    assert in_rx2_s > 1 > in_rx1_s


@both_policies
def test_a_battery_budget_beats_the_target_and_the_margin(policy):
    free = Rig(-8, spread=3, target_pdr=0.999, margin_db=12)
    rig = Rig(-8, spread=3, target_pdr=0.999, margin_db=12, battery_mah_per_year=150, policy=policy)
    drawn = []
    for each in (free, rig):
        each.send(100)
        before = each.mac.battery_mj
        each.send(400)
        drawn.append(mah_per_year((each.mac.battery_mj - before) / 400, each.interval_s))
    assert drawn[1] <= 150 < drawn[0]
    assert binding_limit(arms_of(rig)) is Limit.BATTERY
    assert rig.pdr(400) > 0.5


def test_a_budget_that_no_setting_in_reach_meets_does_not_strand_the_device():
    rig = Rig(-14, battery_mah_per_year=1)
    rig.send(400)
    assert rig.pdr(300) > 0.5


@pytest.mark.parametrize(
    ("options", "limit"),
    [({}, Limit.TARGET), ({"margin_db": 18}, Limit.MARGIN), ({"max_dr": 3}, Limit.MAX_DR)],
)
def test_the_limit_that_binds_is_named(options, limit):
    rig = Rig(8, **options)
    rig.send(200)
    assert binding_limit(arms_of(rig)) is limit
