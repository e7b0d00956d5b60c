"""What the learners make of a link. Every test here holds for the C SDK too: see `make_node`."""

import math
import random

import pytest

from node_sdk import frames, regions, uplink
from node_sdk.config import RADIATED, Config
from node_sdk.fixed import indices
from tests.sdk.link import Link, mean, pdr


@pytest.mark.parametrize("feedback", [True, False], ids=["served", "alone"])
@pytest.mark.parametrize(("snr_db", "sfs", "most_dbm"), [(15, (7, 7), 8), (-9, (8.5, 11), 14)])
def test_settles_on_a_cheap_setting_that_delivers(make_node, feedback, snr_db, sfs, most_dbm):
    link = Link(make_node, snr_db, feedback=feedback)
    sent = link.send(600)[300:]
    assert pdr(sent) >= 0.97
    assert sfs[0] <= mean(sent, "sf") <= sfs[1]
    assert mean(sent, "power_dbm") <= most_dbm


def test_finds_the_good_channels_and_forgets_when_they_change(make_node):
    link = Link(make_node, -3, feedback=True)
    link.offsets_db = {1: 7, 6: 7}
    assert sum(frame.channel in (1, 6) for frame in link.send(300)[-100:]) >= 90
    link.offsets_db = {1: -7, 6: -7, 2: 7, 3: 7}
    sent = link.send(700)[-200:]
    assert sum(frame.channel in (2, 3) for frame in sent) >= 180
    assert pdr(sent) >= 0.97


def test_an_uplink_without_feedback_teaches_nothing(make_node):
    link = Link(make_node, -100, link_checks_per_100=0)
    sent = link.send(64)
    assert not any(frame.settings.link_check for frame in sent)
    assert len({(frame.settings.sf, frame.settings.power_dbm) for frame in sent}) == 1


@pytest.mark.parametrize("budget", [2, 5])
def test_alone_it_keeps_to_its_budget_of_link_checks(make_node, budget):
    sent = Link(make_node, standalone=True, link_checks_per_100=budget).send(500)
    assert 4 * budget <= sum(frame.settings.link_check for frame in sent) <= 5 * budget + 3
    assert not any(frame.control for frame in sent)


def test_with_feedback_it_stops_asking(make_node):
    assert not any(frame.settings.link_check for frame in Link(make_node, feedback=True).send(300)[40:])


def test_acknowledgements_alone_bring_the_power_down(make_node):
    node = make_node(Config(regions.EU868, mode=frames.DISTRIBUTED, standalone=True, link_checks_per_100=0))
    first = node.next_uplink(20)
    for fcnt in range(300):
        settings = node.next_uplink(20)
        node.report(fcnt, uplink.DELIVERED)
    assert (settings.sf, settings.power_dbm) < (first.sf, first.power_dbm)


def test_starts_from_the_estimate_that_the_service_hands_over(make_node):
    def first_choice(snr_db):
        link = Link(make_node, snr_db, mode=frames.CENTRALIZED)
        answer = link.command(1, frames.HYBRID, link=frames.LinkEstimate(snr_db, 2))
        assert answer.link.snr_db == pytest.approx(snr_db, abs=2)
        return link.send()[0].settings

    near, far = first_choice(15), first_choice(-12)
    assert near.sf == 7 and near.power_dbm <= 8
    assert far.sf >= 11 or (far.sf == 10 and far.nb_trans > 1)


def test_reports_the_power_that_it_used(make_node):
    link = Link(make_node, 4, feedback=True)
    sent = link.send(340)
    first, second = [n for n, frame in enumerate(sent) if isinstance(frame.control, frames.Report)]
    covered = [frame.settings for frame in sent[first:second]]
    weights = [2**settings.sf for settings in covered]
    true_mw = sum(w * 10 ** (s.power_dbm / 10) for w, s in zip(weights, covered, strict=True)) / sum(weights)
    assert sent[second].control.uplinks == len(covered) == 255
    assert sent[second].control.radiated_mw == pytest.approx(true_mw, abs=0.2)


class Equations:
    """The paper's rewards and confidence bounds, in floating point and straight from its equations."""

    def __init__(self, channel_mask, sf_mask):
        sfs, powers = [7 + index for index in indices(sf_mask)], range(2, 15, 2)
        self.bonuses = (
            dict.fromkeys(indices(channel_mask), 0.0),
            {sf: sf / 2**sf / sum(k / 2**k for k in sfs) for sf in sfs},
            {dbm: 1.8 * (1 - dbm / sum(powers)) for dbm in powers},
        )
        self.sums, self.plays = ([dict.fromkeys(arms, 0) for arms in self.bonuses] for _ in range(2))
        self.t = 0

    def bounds(self, dimension):
        sums = self.sums[dimension]
        return {
            arm: sums[arm] / n + 2 * math.sqrt(math.log(self.t) / (2 * n)) if n else math.inf
            for arm, n in self.plays[dimension].items()
        }

    def learn(self, choice, delivered):
        self.t += 1
        for dimension, arm in enumerate(choice):
            self.plays[dimension][arm] += 1
            self.sums[dimension][arm] += delivered + self.bonuses[dimension][arm]


@pytest.mark.parametrize(
    ("mode", "channel_mask", "sf_mask"),
    [(frames.DISTRIBUTED, 0xFF, 0x3F), (frames.HYBRID, 0x10, 0x3C)],
    ids=["d-lora", "cd-lora"],
)
def test_cucb_takes_the_papers_best_arm_at_every_step(make_node, mode, channel_mask, sf_mask):
    node = make_node(Config(regions.PAPER, radio=RADIATED, learner=frames.CUCB, link_checks_per_100=0))
    command = frames.Command(1, mode, channel_mask=channel_mask, sf_mask=sf_mask)
    paper, dice = Equations(channel_mask, sf_mask), random.Random(1)
    for fcnt in range(1500):
        if fcnt % 200 == 0:
            command.seq += 1
            node.handle_downlink(node.config.port, command.encode())
        settings = node.next_uplink(50)
        choice = settings.channel, settings.sf, settings.power_dbm
        for dimension, arm in enumerate(choice):
            bounds = paper.bounds(dimension)
            assert bounds[arm] >= max(bounds.values()) - 1e-5  # Q20 may break a near tie the other way.
        delivered = dice.gauss(choice[0] + 2.5 * choice[1] + choice[2] - 22, 7.8) > 0
        paper.learn(choice, delivered)
        node.report(fcnt, uplink.DELIVERED if delivered else uplink.LOST)
