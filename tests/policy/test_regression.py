"""`bayes` against ChirpStack's ADR on small seeded networks. benchmarks/networks.py runs the full ones."""

import msgspec
import pytest

from ns_plugin.core.options import Options
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.policies.service import Bayes
from ns_plugin.sim.run import Job, engine_for, play, simulate
from ns_plugin.sim.scenario import load


def figures(name, policy, **options):
    return simulate(Job(load(name, devices=40, hours=80), policy, 7, Options(**options))).figures


@pytest.mark.parametrize("name", ["fading", "rayleigh", "slow-fading"])
def test_bayes_halves_the_loss_with_fewer_downlinks(name):
    ours, stock = figures(name, "bayes"), figures(name, "chirpstack")
    assert 1 - ours.pdr < (1 - stock.pdr) / 2
    assert ours.worst_tenth_pdr > stock.worst_tenth_pdr
    assert ours.downlinks_per_100 < stock.downlinks_per_100


def test_at_a_low_target_bayes_delivers_more_for_less():
    """More EE could be had from the far devices, but only by delivering less for them than stock ADR."""
    ours, stock = figures("fading", "bayes", target_pdr=0.6), figures("fading", "chirpstack")
    assert ours.pdr > stock.pdr
    assert ours.worst_tenth_pdr > stock.worst_tenth_pdr
    assert ours.ee_bits_per_mj > 1.1 * stock.ee_bits_per_mj


class Counting(Bayes):
    settled_writes = 0

    def apply(self, index, event):
        outcome = super().apply(index, event)
        if self.states[index].session.f_cnt >= 100:
            self.settled_writes += outcome.directive is not None or outcome.release
        return outcome


@pytest.mark.parametrize("name", ["campus", "slow-fading", "us915"])
def test_a_settled_device_costs_few_writes_and_little_state(name):
    fleet = Fleet(load(name, devices=30, hours=100), 7, Options())
    policy = Counting(fleet)
    play(fleet, engine_for(fleet, policy))
    assert 100 * policy.settled_writes / sum(sent - 100 for sent in fleet.sent) <= 3
    assert max(len(msgspec.msgpack.encode(state)) for state in policy.states) <= 2048
