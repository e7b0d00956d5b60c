"""The engine of `cdlora paper`, which reaches the paper's 2,000 hours by settling many packets at once.

It makes two approximations, and tests hold it to `BanditEngine`, which makes neither. Time passes in
rounds of one mean interval, in which a node sends at most once. And a UCB bandit keeps each choice for
a batch of rounds, which is always small beside the number that it has already played.
"""

import math

import numpy as np

from node_sdk.cucb import Cucb
from ns_plugin.core.radio import airtime_s, milliwatts
from ns_plugin.sim import paper_rules
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.paper_rules import Indices, Packets, Variant
from ns_plugin.sim.policies.baselines import Choice, RandomChoice, Ucb1
from ns_plugin.sim.policies.on_device import NodeBandit, OnDevice

LONGEST_BATCH = 64
#: A batch grows by one round each time the bandit has played this many rounds for each of its arms.
ROUNDS_PER_ARM = 20


class RoundEngine:
    """For bandits on devices, in the paper's model with one gateway."""

    def __init__(self, fleet: Fleet, policy: OnDevice, variant: Variant) -> None:
        self._fleet, self._agents, self._earlier = fleet, policy.agents, variant == "earlier-code"
        self._rng = np.random.default_rng([fleet.seed, 3])
        self._rounds = 0
        self._rewards = paper_rules.EARLIER_REWARDS if self._earlier else ((0.0, 0.0, 0.0),) * 2
        self._sfs, self._powers_dbm = np.array(policy.sfs), np.array(policy.powers_dbm)
        size, radio = fleet.scenario.payload_bytes, fleet.devices[0].radio
        self._airtime_s = np.array([airtime_s(sf, size, optimise=self._earlier) for sf in policy.sfs])
        #: [SF, power]: radiated and battery energy.
        self._energy_mj = np.array(
            [
                [(milliwatts(p) * t, radio.transmit_mj(p, t)) for p in policy.powers_dbm]
                for t in self._airtime_s
            ]
        )
        #: [node, a bandit's own index]: the fleet's index of that channel, and of that SF.
        self._channel_of = _lookup([agent.channels_hz for agent in policy.agents], fleet.channels_hz)
        self._sf_of = _lookup([agent.sfs for agent in policy.agents], policy.sfs)
        bandit = policy.agents[0].bandit
        self._growth: float = math.inf
        if isinstance(bandit, Cucb):
            self._growth = ROUNDS_PER_ARM * (len(fleet.channels_hz) + len(self._sfs) + len(self._powers_dbm))
        elif isinstance(bandit, Ucb1):
            self._growth = ROUNDS_PER_ARM * len(policy.arms)
        elif isinstance(bandit, RandomChoice):
            self._growth = ROUNDS_PER_ARM
        bonuses = paper_rules.earlier_sf_bonuses()
        for agent in policy.agents:
            if self._earlier and isinstance(agent.bandit, Cucb):
                agent.bandit.sf_bonus = [bonuses[sf] for sf in agent.sfs]

    def advance(self, until: float) -> None:
        fleet, nodes = self._fleet, np.arange(len(self._agents))
        last_round = math.ceil(until / fleet.scenario.interval_s - 1e-6)
        usage = np.zeros((len(fleet.channels_hz), len(self._sfs), len(self._powers_dbm)), np.intp)
        counts, energy_mj = np.zeros((2, len(nodes)), np.intp), np.zeros((len(nodes), 2))
        while self._rounds < last_round:
            rounds = min(1 + int(self._rounds / self._growth), LONGEST_BATCH, last_round - self._rounds)
            choices = [agent.bandit.choose() for agent in self._agents]
            channel, sf, power = map(np.array, zip(*choices, strict=True))
            channel, sf = self._channel_of[nodes, channel], self._sf_of[nodes, sf]
            sent, _, arrived = outcomes = self._play(rounds, channel, sf, power)
            for agent, choice, outcome in zip(self._agents, choices, outcomes.T.tolist(), strict=True):
                self._learn(agent.bandit, choice, *outcome)
            np.add.at(usage, (channel, sf, power), sent)
            counts += sent, arrived
            energy_mj += sent[:, None] * self._energy_mj[sf, power]
            self._rounds += rounds
        for node, device in enumerate(fleet.devices):
            fleet.sent[node] += int(counts[0, node])
            fleet.delivered[node] += int(counts[1, node])
            device.radiated_mj += float(energy_mj[node, 0])
            device.battery_mj += float(energy_mj[node, 1])
        for c, s, p in np.argwhere(usage).tolist():
            key = (
                fleet.channels_hz[c],
                int(self._sfs[s]),
                self._powers_dbm[p].item(),
                float(self._airtime_s[s]),
            )
            fleet.usage[key] += int(usage[c, s, p])

    def _play(self, rounds: int, channel: Indices, sf: Indices, power: Indices) -> Indices:
        """By node: how many packets are sent, how many are strong enough, and how many arrive."""
        scenario, air, rng, count = self._fleet.scenario, self._fleet.air, self._rng, len(channel)
        airtime, interval_s = self._airtime_s[sf], scenario.interval_s
        # A node waits the interval after each packet ends, so a slow one sits out some rounds.
        offset_s = rng.random((rounds, count)) * (interval_s + airtime)
        order = offset_s.argsort(1)
        offset_s = np.take_along_axis(offset_s, order, 1)
        sends = offset_s < interval_s
        start, node = (offset_s + interval_s * np.arange(rounds)[:, None])[sends], order[sends]
        mean_dbm = self._powers_dbm[power] - air.loss_array_db[np.arange(count), channel, 0]
        rssi = mean_dbm[node] + rng.normal(0, scenario.fading_db, len(node))
        jitter_db = rng.normal(0, scenario.noise_jitter_db, len(node))
        packets = Packets(
            rounds * interval_s, start, airtime[node], node, channel[node], self._sfs[sf][node], rssi
        )
        if self._earlier:
            fates = paper_rules.arrive_as_in_earlier_code(packets, jitter_db)
        else:
            fates = paper_rules.arrive_as_printed(packets, scenario.noise_dbm + jitter_db)
        return np.array([np.bincount(nodes, minlength=count) for nodes in (node, *(node[f] for f in fates))])

    def _learn(self, bandit: NodeBandit, choice: Choice, sent: int, strong: int, arrived: int) -> None:
        """Tell a bandit of a batch, as if packet by packet."""
        if not sent:
            return
        if isinstance(bandit, Ucb1):
            bandit.learn_batch(sent, arrived)
        elif isinstance(bandit, Cucb):
            bandit.t += sent
            dimensions = bandit.channel_arms, bandit.sf_arms, bandit.power_arms
            bonuses = 0.0, bandit.sf_bonus[choice[1]], bandit.power_bonus[choice[2]]
            for arms, arm, bonus, weak, hit in zip(dimensions, choice, bonuses, *self._rewards, strict=True):
                reward = arrived + weak * (sent - strong) + hit * (strong - arrived) + bonus * sent
                arms.counts[arm] += sent
                arms.means[arm] += (reward - sent * arms.means[arm]) / arms.counts[arm]
        else:
            for packet in range(sent):
                bandit.learn(choice, packet < arrived)


def _lookup(subsets: list[tuple[int, ...]], whole: tuple[int, ...]) -> Indices:
    table = np.zeros((len(subsets), len(whole)), np.intp)
    for row, subset in zip(table, subsets, strict=True):
        row[: len(subset)] = [whole.index(value) for value in subset]
    return table
