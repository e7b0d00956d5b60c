"""Whole runs: against theory, against each other, and under each kind of change to the links."""

import math

import pytest

from ns_plugin.core.options import Options
from ns_plugin.sim.batch import run_all
from ns_plugin.sim.engine import Engine
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies import POLICIES
from ns_plugin.sim.policies.base import SimulatedPolicy
from ns_plugin.sim.policies.service import BayesPolicy
from ns_plugin.sim.results import efficiency, pdr
from ns_plugin.sim.run import Job, play, simulate
from ns_plugin.sim.scenario import load

#: Every link the same and strong.
FLAT = {"path_loss_exponent": 0.0, "shadowing_db": 0.0, "fading_db": 0.0}


class NoAdr(SimulatedPolicy):
    def before_frame(self, index, time, control):
        self.fleet.devices[index].adr = False
        return False


def run(scenario, policy):
    fleet = Fleet(scenario, 1, Options())
    return fleet, play(fleet, Engine(fleet, policy(fleet)))


def test_equal_links_at_one_sf_give_pure_aloha():
    _, periods = run(load("dense", hours=3, **FLAT), NoAdr)
    airtime = 1.810432  # 33 bytes at SF12
    assert pdr(periods) == pytest.approx(math.exp(-2 * airtime * 999 / 604 / 8), abs=0.015)
    assert efficiency(periods) == pytest.approx(pdr(periods) * 160 / (3.3 * (44 * airtime + 0.55)), rel=0.002)


def test_random_gives_its_reference_figures_in_both_engines():
    scenario = load("paper-stationary", hours=1)
    for periods in (simulate(Job(scenario, "random")).periods, run(scenario, POLICIES["random"])[1]):
        assert pdr(periods) == pytest.approx(0.73, abs=0.02)
        assert efficiency(periods) == pytest.approx(41, rel=0.06)


def test_stock_adr_gives_its_reference_figures():
    figures = simulate(Job(load("quiet", hours=60), "chirpstack")).figures
    assert figures.pdr == pytest.approx(0.976, abs=0.015)
    assert figures.ee_bits_per_mj == pytest.approx(4.8, rel=0.15)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("name", "hours"), [("campus", 8), ("us915", 8), ("paper-flip", 0.25)])
def test_every_policy_runs_and_a_seed_repeats_it(policy, name, hours):
    job = Job(load(name, devices=4, hours=hours), policy)
    first, again = simulate(job), simulate(job)
    assert (first.figures, first.periods) == (again.figures, again.periods)
    assert 0 <= first.figures.worst_tenth_pdr <= first.figures.pdr <= 1
    assert first.frames == pytest.approx(job.scenario.uplinks, rel=0.25)


def test_workers_change_nothing_and_seeds_do():
    jobs, heard = [Job(load("quiet", devices=5, hours=5), "tts", seed) for seed in (1, 2, 1)], []
    figures = [result.figures for result in run_all(jobs, 2, heard.append)]
    assert figures == [result.figures for result in run_all(jobs, 1)]
    assert figures[0] == figures[2] != figures[1]
    assert heard[-1] == 1


def test_a_decision_is_sent_after_the_next_uplink_and_used_in_the_one_after():
    decided, sent, used = {}, [], {}

    class Watched(BayesPolicy):
        def on_uplink(self, index, time, frame, frequency_hz, receptions):
            super().on_uplink(index, time, frame, frequency_hz, receptions)
            used[frame.f_cnt] = self.fleet.devices[0].setting
            if command := self.states[0].command:
                decided.setdefault(command.setting, frame.f_cnt)

        def on_downlink(self, index, time, downlink, request, message):
            super().on_downlink(index, time, downlink, request, message)
            sent.append((self.sessions[0].f_cnt, request))

    run(load("quiet", devices=1, hours=30, **FLAT), Watched)
    setting, f_cnt = next(iter(decided.items()))
    assert (f_cnt + 1, setting) in sent
    assert used[f_cnt + 2] == setting


@pytest.mark.parametrize(
    ("change", "during"),
    [
        ({"kind": "outage"}, 0),
        ({"kind": "jam", "channel": 2, "noise_db": 40}, 7 / 8),
        ({"kind": "fade", "loss_db": 40, "share": 0.5}, 0.5),
    ],
)
def test_a_change_begins_and_ends_on_time(change, during):
    changes = [change | {"at_hours": 168 * 0.3, "for_hours": 168 * 0.4}]
    _, periods = run(load("quiet", devices=2, changes=changes, **FLAT), NoAdr)
    assert pdr(periods[30:70]) == pytest.approx(during, abs=0.05)
    assert pdr(periods[:30] + periods[70:]) > 0.99


def test_only_the_moving_share_moves():
    scenario = load("moving", devices=6, hours=2, moving_share=0.5)
    start = Fleet(scenario, 1, Options()).air.positions
    moved = abs(run(scenario, NoAdr)[0].air.positions - start)
    assert list(moved) == pytest.approx([175, 175, 175, 0, 0, 0], abs=26)


def test_d_lora_follows_the_flip_and_cd_lora_cannot():
    def best_at_first(policy):
        periods = simulate(Job(load("paper-flip", devices=8, hours=12), policy)).periods
        return [
            sum(p.channels_hz.get(869_500_000, 0) for p in part) / sum(p.frames for p in part)
            for part in (periods[25:50], periods[75:])
        ]

    before, after = best_at_first("d-lora")
    assert before > 2 * after
    assert best_at_first("cd-lora") == pytest.approx([1 / 8, 1 / 8], abs=0.02)
