"""The verdict on channels, and the plan that follows from it, on simulated networks."""

import random

import pytest
from msgspec.structs import astuple

from benchmarks.channel_plans import advised_changes
from ns_plugin.core.channel_mask import SETTLING_FRAMES, ChannelMask
from ns_plugin.core.channel_plan import in_words
from ns_plugin.core.channel_quality import Arrivals
from ns_plugin.core.events import Answer, Downlink, Mac, Uplink
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.sim.engine import Engine
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies.channel_plan import BayesWithChannelPlan
from ns_plugin.sim.scenario import Scenario
from ns_plugin.virtual.plans import EU868
from tests.core.rig import Rig

INTERVAL_S = 600


class JammableFleet:
    """Steered devices near their gateways. The operator applies a plan only when a test says so."""

    def __init__(self, devices=16, seed=1, **keys):
        keys = {"radius_m": 1200, "shadowing_db": 2, "fading_db": 2} | keys
        scenario = Scenario(devices=devices, interval_s=INTERVAL_S, hours=1000, payload_bytes=20, **keys)
        self.fleet = Fleet(scenario, seed, Options())
        self.policy = BayesWithChannelPlan(self.fleet)
        self.policy.next_look = float("inf")
        self.engine, self.now, self.states = Engine(self.fleet, self.policy), 0.0, self.policy.states

    def play(self, rounds):
        """Returns the delivery and the mJ per frame over these rounds."""
        fleet = self.fleet
        before = sum(fleet.sent), sum(fleet.delivered), fleet.energy_mj()[1]
        self.now += rounds * INTERVAL_S
        self.engine.advance(self.now)
        frames = max(1, sum(fleet.sent) - before[0])
        return (sum(fleet.delivered) - before[1]) / frames, (fleet.energy_mj()[1] - before[2]) / frames

    def jam(self, *indices, db=60):
        for index in indices:
            self.fleet.air.noise_dbm[index] += db
        return sorted(self.fleet.channels_hz[index] for index in indices)

    def shield(self, devices, gateway, indices):
        """A jam at one gateway only."""
        for device in devices:
            for index in indices:
                self.fleet.air.loss_db[device][index][gateway] += 60

    @property
    def weak_hz(self):
        return sorted(
            {hz for gateway in self.policy.network.gateways.values() for hz in gateway.arrivals.weak_hz}
        )


@pytest.mark.parametrize("region", ["EU868", "US915"])
@pytest.mark.parametrize(("healthy_rounds", "db"), [(0, 60), (100, 60), (100, 20)])
def test_a_jam_is_named_soon_and_forgotten_once_it_is_masked(region, healthy_rounds, db):
    site = JammableFleet(region=region)
    site.play(healthy_rounds)
    jammed_hz, start = site.jam(1, 5, db=db), sum(site.fleet.delivered)
    while site.weak_hz != jammed_hz:
        site.play(0.5)
        assert sum(site.fleet.delivered) - start <= 300
    site.play(50)
    assert all(sorted(state.link.weak_hz) == jammed_hz for state in site.states)
    assert all(set(state.assignment.channels_hz).isdisjoint(jammed_hz) for state in site.states)
    _, mj = site.play(30)
    plan = site.policy.advice()
    assert (plan.drop_hz, len(plan.keep_hz), plan.losing) == (jammed_hz, 6, 0)

    site.policy.apply_plan(site.now, plan)
    site.play(25)
    (gateway,) = site.policy.network.gateways.values()
    assert (site.weak_hz, sorted(gateway.channels)) == ([], plan.keep_hz)
    assert not any(state.link.weak_hz for state in site.states)
    site.play(60)
    pdr, less_mj = site.play(40)
    assert pdr == pytest.approx(plan.after.pdr, abs=0.03) and less_mj < 0.8 * mj
    assert 160 * pdr / less_mj == pytest.approx(plan.after.ee_bits_per_mj, rel=0.25)


@pytest.mark.parametrize(
    ("region", "devices", "healthy_rounds", "db"),
    [("EU868", 300, 10, 20), ("US915", 300, 10, 60), ("EU868", 40, 0, 20), ("US915", 40, 0, 60)],
)
def test_a_large_fleet_needs_no_more_uplinks(region, devices, healthy_rounds, db):
    """Its losses show only at each device's next uplink, and new devices' masks are not known yet."""
    site = JammableFleet(devices, region=region)
    site.play(healthy_rounds)
    jammed_hz, start = site.jam(2, 7, db=db), sum(site.fleet.delivered)
    while site.weak_hz != jammed_hz:
        site.play(16 / devices)
        assert sum(site.fleet.delivered) - start <= 300


def test_a_mask_of_unknown_frequencies_is_taken_to_be_the_gateways_channels(monkeypatch):
    site = JammableFleet(8)
    monkeypatch.setattr(
        "ns_plugin.core.channel_mask.stock_channels", lambda region: region.default_channels_hz
    )
    site.shield(range(1, 8), 0, [3])
    site.play(50)
    assert site.weak_hz == [867_100_000]
    assert all(state.link.weak_hz == {867_100_000} for state in site.states[1:])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("frames", [1, 4])
def test_a_short_deep_fade_makes_no_channel_weak(seed, frames):
    rig = Rig(level=7, spread=1, mode="observe", seed=seed)
    rig.server.max_dr = rig.server.max_power_index = 0  # So that frames in the fade still arrive.
    rig.send(18)
    rig.channel_loss_db = dict.fromkeys(rig.channels, 22)
    rig.send(frames)
    rig.channel_loss_db = {}
    for _ in range(40):
        rig.send()
        assert not rig.state.link.weak_hz


def test_a_channel_that_recovers_leaves_the_verdict():
    site = JammableFleet()
    jammed_hz = site.jam(4)
    site.play(40)
    assert site.weak_hz == jammed_hz
    site.jam(4, db=-60)
    site.play(40)
    assert (site.weak_hz, site.policy.advice().drop_hz) == ([], [])


@pytest.mark.parametrize("subset", [(0,), (0, 1, 2), (3, 4, 5, 6)])
def test_devices_that_keep_to_some_channels_do_not_make_the_others_look_rare(subset):
    """Whatever they answer to the mask."""
    site = JammableFleet(24)
    for device in site.fleet.devices[4:]:
        device.channels_hz = tuple(site.fleet.channels_hz[index] for index in subset)
    for _ in range(30):
        site.play(4)
        assert site.weak_hz == []
    assert not any(state.link.weak_hz for state in site.states)


def test_two_sub_bands_at_one_gateway_are_judged_apart():
    rigs = [Rig(region="US915", seed=0)]
    rigs += [Rig(region="US915", seed=seed, network=rigs[0].network) for seed in range(1, 5)]
    rigs[0].channels = rigs[0].mac._default_channels_hz = REGIONS["US915"].default_channels_hz[8:16]
    rigs[0].join()
    for _ in range(300):
        for rig in rigs:
            rig.send()
        assert not rigs[0].network.weak_hz("gw")


def test_a_mask_that_the_frame_log_did_not_show_is_told_from_a_jam_by_the_losses():
    masked, jammed = Rig(mode="observe"), Rig(mode="observe")
    for rig in masked, jammed:
        rig.send(200)
    masked.mac.channels_hz = masked.channels[:6]
    jammed.channel_loss_db = dict.fromkeys(jammed.channels[6:], 60)
    for rig in masked, jammed:
        rig.send(400)
    assert not masked.state.link.weak_hz and not masked.network.weak_hz("gw")
    assert jammed.state.link.weak_hz == jammed.network.weak_hz("gw") == set(jammed.channels[6:])


def test_a_loss_that_another_gateway_makes_up_calls_for_no_change():
    site = JammableFleet(gateways=2, radius_m=400)
    site.shield(range(16), 0, (3, 4))
    site.play(120)
    plan = site.policy.advice()
    assert (len(plan.weak_hz), plan.drop_hz) == (2, [])
    assert "would gain too little" in in_words(plan)


def test_a_plan_keeps_the_least_number_and_each_duty_cycle_band():
    site = JammableFleet()
    jammed_hz = site.jam(0, 1, 2)
    site.play(80)
    plan = site.policy.advice()
    assert (plan.weak_hz, len(plan.drop_hz)) == (jammed_hz, 2) and "duty-cycle band" in plan.reason
    site = JammableFleet(region="AS923")
    site.jam(0)
    site.play(80)
    plan = site.policy.advice()
    assert (plan.drop_hz, plan.reason) == ([], "a device must keep 2 channels")


def test_sites_that_disagree_are_shown_what_their_own_plan_would_gain():
    site = JammableFleet(24, gateways=2)
    for device in range(24):
        site.shield([device], 1 - device % 2, range(8))
    site.shield(range(24), 0, (3, 4, 5, 6))
    site.shield(range(24), 1, (1, 2, 7))
    site.play(150)
    plan, channels_hz = site.policy.advice(), site.fleet.channels_hz
    own = {
        site.fleet.air.gateway_ids[gateway]: sorted(channels_hz[index] for index in indices)
        for gateway, indices in enumerate([(3, 4, 5, 6), (1, 2, 7)])
    }
    assert plan.sites and len(plan.keep_hz) >= 2
    for each in plan.sites:
        assert each.drop_hz == own[each.gateways[0]] and each.own.ee_bits_per_mj > each.shared.ee_bits_per_mj


def test_fewer_channels_count_their_collisions(monkeypatch):
    site = JammableFleet(150, radius_m=3000)
    site.jam(3, 4, 5, 6, db=8)
    site.play(30)
    plan = site.policy.advice()
    monkeypatch.setattr("ns_plugin.core.channel_plan._crowded", lambda traffic, _: traffic)
    uncrowded = site.policy.advice()
    assert plan.drop_hz and (uncrowded.drop_hz, uncrowded.before) == (plan.drop_hz, plan.before)
    assert plan.after.pdr < uncrowded.after.pdr


@pytest.mark.parametrize("seed", range(6))
def test_a_healthy_network_is_advised_nothing(seed):
    assert advised_changes(seed, most_frames=4000).advised == 0


def answered(mask, downlink, **mac):
    mask.see_downlink(downlink)
    return mask.see_uplink(Uplink(0, 0, 5, 0, (), 1, mac=Mac(**mac)), EU868.region)


def test_the_mask_follows_only_what_is_accepted_and_outlasts_an_adr_ack_req():
    mask, stock_hz = ChannelMask(), EU868.channels_hz
    narrow = Downlink(0, "", 0, masks=((0, 0b1110_0111),))
    assert not answered(mask, narrow, answer=Answer(power=False)) and not answered(mask, narrow)
    assert answered(mask, narrow, answer=Answer())
    assert mask.channels_hz(EU868.region, stock_hz[:3]) == {*stock_hz[:3], *stock_hz[5:]}
    assert mask.channels_hz(EU868.region, [865_100_000]) is None

    # ChirpStack defines every extra channel again, which turns it on, and then sends the mask.
    extra = Downlink(0, "", 0, new_channels=(*enumerate(range(865_100_000, 866_000_000, 200_000), 3), (8, 0)))
    assert not answered(mask, extra, new_channels_accepted=True) and mask.settling == SETTLING_FRAMES - 1
    assert answered(mask, narrow, answer=Answer())
    assert mask.channels_hz(EU868.region, ()) == {*stock_hz[:3], 865_500_000, 865_700_000, 865_900_000}


def test_frames_added_in_runs_give_the_evidence_of_frames_added_one_by_one():
    draw, in_runs, singly, weak_hz = random.Random(1), Arrivals(), Arrivals(), set()
    for time in range(3000):
        hops_hz = draw.choices([range(8), range(3), [1, 2, 6, 7]], [8, 1, 1])[0]
        hz = draw.choice(hops_hz)
        offset_db = draw.gauss(-12 if hz == 2 and time < 1500 else 0, 3)
        for arrivals in (in_runs, singly):
            arrivals.record(time, hz, offset_db, hops_hz)
        singly.evidence(hz)
        assert in_runs.weak_hz == singly.weak_hz
        weak_hz |= singly.weak_hz
    assert weak_hz == {2}
    for hz in range(8):
        assert astuple(in_runs.evidence(hz)) == pytest.approx(astuple(singly.evidence(hz)))


@pytest.mark.parametrize("seed", [5088, 5152])
def test_extra_channels_that_are_sound_for_the_devices_that_use_them_are_not_dropped(seed):
    """In these networks, much other loss makes the gateway's test take avoidance for a jam."""
    run = advised_changes(seed, 15_000)
    assert run.weak and not run.advised
