"""Each rival and baseline against cases worked out from its source."""

import random
from collections import Counter

import pytest

from ns_plugin.core.events import Setting
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies import POLICIES
from ns_plugin.sim.policies.baselines import MixMab, Ucb1
from ns_plugin.sim.policies.caasi import CdLoRa, initialise
from ns_plugin.sim.scenario import load
from ns_plugin.world.server import Session


@pytest.mark.parametrize(
    ("policy", "setting", "snrs", "lost", "expected"),
    [
        # Steps of 3 dB, truncated: rate first, then power.
        ("chirpstack", (0, 0, 1), [-1.1], 0, (2, 0, 1)),
        ("chirpstack", (0, 0, 1), [-9, 11], 0, (5, 2, 1)),
        ("chirpstack", (5, 3, 1), [0] * 20, 0, (5, 3, 1)),
        # More power only on a full history, and never a slower rate.
        ("chirpstack", (5, 3, 1), [-4] * 19, 0, (5, 3, 1)),
        ("chirpstack", (5, 3, 1), [-4] * 20, 0, (5, 1, 1)),
        ("chirpstack", (5, 0, 1), [-7] * 20, 0, (5, 0, 1)),
        # Loss is counted per frame received.
        ("chirpstack", (5, 0, 3), [3] * 20, 0, (5, 0, 2)),
        ("chirpstack", (5, 0, 1), [3] * 20, 2, (5, 0, 2)),
        ("chirpstack", (5, 0, 1), [3] * 20, 6, (5, 0, 3)),
        ("chirpstack-15", (0, 0, 1), [-9, 11], 0, (5, 0, 1)),
        ("adr-plus", (0, 0, 1), [-9, 11], 0, (3, 0, 1)),
        # Steps of 2.5 dB, with 2.5 dB more in hand on a short history; a faster rate resets power.
        ("tts", (0, 0, 1), [5], 0, (3, 0, 1)),
        ("tts", (0, 3, 1), [5] * 20, 0, (4, 0, 1)),
        ("tts", (5, 0, 1), [12] * 20, 0, (5, 2, 1)),
        ("tts", (5, 2, 1), [7] * 20, 0, (5, 1, 1)),
        ("tts", (5, 2, 1), [9] * 5, 0, (5, 2, 1)),
        ("tts", (5, 2, 1), [7] * 5, 0, (5, 0, 1)),
        # Loss is counted per frame sent, from ten frames on.
        ("tts", (5, 0, 1), [0] * 9, 9, (5, 0, 1)),
        ("tts", (5, 0, 1), [0] * 10, 5, (5, 0, 3)),
        ("tts", (5, 0, 1), [0] * 20, 2, (5, 0, 1)),
    ],
)
def test_decisions(policy, setting, snrs, lost, expected):
    kind = POLICIES[policy]
    session = Session(REGIONS["EU868"], margin_db=kind.margin_db)
    session.setting = Setting(*setting)
    session.snrs.extend(snrs)
    session.powers.extend([setting[1]] * len(snrs))
    session.f_cnts.extend([-lost, *range(1, len(snrs))])
    assert kind.adr(session) == expected


ARMS = [(0, 0, power) for power in range(4)]


@pytest.mark.parametrize(
    ("make", "rounds"), [(lambda _: Ucb1(ARMS), 1), (lambda u: MixMab(ARMS, 3000, u), 5)]
)
def test_a_baseline_tries_every_arm_in_turn_and_then_favours_the_best(make, rounds):
    uniform = random.Random(1).random
    bandit, played = make(uniform), []
    for _ in range(3000):
        played.append(choice := bandit.choose())
        bandit.learn(choice, uniform() < (0.2, 0.3, 0.9, 0.4)[choice[2]])
    assert played[: 4 * rounds] == ARMS * rounds
    assert played[-1000:].count(ARMS[2]) > 800


def test_caasi_gives_the_weakest_nodes_the_best_channel_in_equal_groups():
    fleet = Fleet(load("paper-flip", devices=32, fading_db=0.0, noise_jitter_db=0.0), 1, Options())
    channels = [allocation.channel_hz for allocation in initialise(fleet)]
    nearest_first = abs(fleet.air.positions).argsort()
    assert [channels[index] for index in nearest_first] == sorted(channels)
    assert set(Counter(channels).values()) == {4}


def test_cd_lora_drops_the_sfs_out_of_reach_and_keeps_the_rewards_of_the_rest():
    fleet = Fleet(load("paper-stationary", devices=1, fading_db=0.0), 1, Options())
    fleet.air.positions[:] = 20_000  # -128 dBm
    fleet.air.refresh()
    (agent,) = CdLoRa(fleet).agents
    assert agent.sfs == (9, 10, 11, 12)
    assert agent.bandit.sf_bonus[0] == pytest.approx(9 / 512 / sum(sf / 2**sf for sf in range(7, 13)))
