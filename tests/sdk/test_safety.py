"""Regional rules, the way back from a dead link, and flash. Each test holds for the C SDK too."""

import itertools
import struct

import pytest

from node_sdk import frames, regions, uplink
from node_sdk.config import SX1262, Config
from node_sdk.fixed import crc32
from node_sdk.frames import BAYES, CENTRALIZED, CUCB, DISTRIBUTED, HYBRID
from tests.sdk.link import Link, channels, pdr

learners = pytest.mark.parametrize("learner", [BAYES, CUCB], ids=["bayes", "cucb"])


@learners
@pytest.mark.parametrize("size", [11, 12, 53, 125, 242])
@pytest.mark.parametrize("region", [regions.US915, regions.AS923], ids=["us915", "as923"])
def test_dwell_time_holds_even_on_a_dead_link(make_node, learner, region, size):
    for frame in Link(make_node, -60, region, size=size, learner=learner, standalone=True).send(110):
        assert regions.airtime_ms(frame.settings.sf, size + frame.settings.link_check) <= 400
        assert frame.settings.power_dbm <= 14


def test_the_payload_outranks_a_commanded_rate(make_node):
    link = Link(make_node, size=100)
    link.command(1, HYBRID, dr=0)
    assert {frame.settings.sf for frame in link.send(10) if not frame.control} == {9}
    with pytest.raises(ValueError):
        link.node.next_uplink(243)


def test_power_stays_within_the_region(make_node):
    assert {f.settings.power_dbm for f in Link(make_node, -60, radio=SX1262).send(40)[20:]} == {16}


def test_the_duty_cycle_holds_across_a_wrap_of_the_clock(make_node):
    node = make_node(Config(regions.EU868, mode=DISTRIBUTED))
    now_ms, on_air_ms = 2**32 - 30_000, 0
    for fcnt in range(30):
        settings = node.next_uplink(20, now_ms % 2**32)
        now_ms += settings.wait_ms
        assert 100 * on_air_ms == now_ms - (2**32 - 30_000)
        node.report(fcnt, uplink.DELIVERED, 5)
        airtime_ms = regions.airtime_ms(settings.sf, 20 + settings.link_check) * settings.nb_trans
        now_ms, on_air_ms = now_ms + airtime_ms, on_air_ms + airtime_ms


@learners
def test_it_hops_over_the_least_number_of_channels(make_node, learner):
    link = Link(make_node, feedback=True, min_channels=4, learner=learner)
    link.offsets_db = {0: 15}
    sent = link.send(320)
    assert all(len(channels(sent[start : start + 16])) >= 4 for start in range(0, 320, 16))


@pytest.mark.parametrize("feedback", [True, False], ids=["served", "alone"])
def test_it_finds_its_way_back_from_a_dead_link(make_node, feedback):
    link = Link(make_node, 12, feedback=feedback)
    assert link.send(200)[-1].settings.sf == 7
    link.snr_db = -14
    assert pdr(link.send(300)[120:]) >= 0.9


def test_an_outage_is_cheap_to_ask_about_and_is_soon_forgotten(make_node):
    link = Link(make_node, 10, feedback=True)
    link.send(200)
    link.snr_db = -100
    assert sum(frame.settings.link_check for frame in link.send(420)[100:]) <= 10
    link.snr_db = 10
    assert {frame.settings.sf for frame in link.send(200)[-60:]} == {7}


@pytest.mark.parametrize("feedback", [True, False], ids=["served", "alone"])
def test_it_leaves_a_dead_channel(make_node, feedback):
    link = Link(make_node, feedback=feedback)
    used = [frame.channel for frame in link.send(300)[-50:]]
    link.offsets_db = {max(used, key=used.count): -100}
    assert pdr(link.send(600)[400:]) >= 0.95


@pytest.mark.parametrize(("mode", "learner"), [(CENTRALIZED, BAYES), (HYBRID, BAYES), (HYBRID, CUCB)])
def test_it_breaks_out_when_all_its_assigned_channels_die(make_node, mode, learner):
    link = Link(make_node, feedback=mode == HYBRID, mode=CENTRALIZED, learner=learner)
    link.send(3)
    link.command(1, mode, channel_mask=0x03)
    link.send(64)
    link.offsets_db = {0: -100, 1: -100}
    assert pdr(link.send(250)[150:]) >= 0.6


@pytest.mark.parametrize(("mode", "uplinks"), [(CENTRALIZED, 1024), (HYBRID, 256)])
def test_limits_lapse_when_the_service_falls_silent(make_node, mode, uplinks):
    link = Link(make_node, mode=CENTRALIZED)
    link.send(3)
    link.command(1, mode, channel_mask=0x03, sf_mask=0x20)
    assert channels(link.send(uplinks - 1)) == {0, 1}
    sent = link.send(40)
    assert sent[2].control.status == frames.NodeStatus(1, mode, fallback=True)
    assert channels(sent) - {0, 1}
    assert link.command(2, mode, channel_mask=0x0C).status == frames.NodeStatus(2, mode)


def test_limits_stay_while_feedback_only_repeats_what_acknowledgements_said(make_node):
    link = Link(make_node)
    link.command(1, HYBRID, channel_mask=0x03)
    for fcnt in range(1, 300):
        assert link.node.next_uplink(20).channel < 2
        link.node.report(fcnt, uplink.DELIVERED)
        if fcnt % frames.WINDOW == 0:
            link.hand(frames.Feedback.of(fcnt, [10] * frames.WINDOW))
    assert link.node.status == frames.NodeStatus(1, HYBRID)


@learners
def test_what_was_learnt_and_assigned_survives_a_reboot(make_node, learner):
    link = Link(make_node, 12, feedback=True, mode=CENTRALIZED)
    link.command(9, HYBRID, channel_mask=0x70, learner=learner)
    link.send(135)
    saved = link.flash
    assert link.reboot()
    assert link.node.status == frames.NodeStatus(9, HYBRID, learner)
    assert link.node.save()[26:-4] == saved[26:-4]  # All but the gain and the doubt about it.
    sent = link.send(20)
    assert channels(sent) <= {4, 5, 6}
    assert learner == CUCB or {frame.settings.sf for frame in sent} == {7}


def test_state_made_on_fewer_channels_is_taken_back(make_node):
    link = Link(make_node, controls=14)
    link.node.set_channels(0x07)
    assert not link.command(1, HYBRID, channel_mask=0x07).refused
    link.flash = link.node.save()
    assert link.reboot() and link.node.status.mode == HYBRID


def test_damaged_or_foreign_state_is_not_taken(make_node):
    link = Link(make_node, feedback=True)
    link.command(1, HYBRID, channel_mask=0x70)
    state = link.node.save()
    senseless = state[:22] + struct.pack("<i", -1) + state[26:-4]
    damaged = [state[:at] + bytes([state[at] ^ 4]) + state[at + 1 :] for at in range(len(state))]
    node = make_node(link.config)
    for bad in itertools.chain(damaged, [b"", state[:-1], senseless + struct.pack("<I", crc32(senseless))]):
        assert not node.restore(bad)
    assert node.status.seq == 0
    assert node.restore(state + b"\xff" * 20)
    assert not make_node(Config(regions.US915)).restore(state)


def test_flash_is_seldom_written(make_node):
    link = Link(make_node, feedback=True)
    link.command(1, DISTRIBUTED)
    link.send(2100)
    assert link.flash_writes == 3  # The Command, the first lessons, and one in 2,048 uplinks.


def test_a_report_needs_an_uplink(make_node):
    with pytest.raises(ValueError):
        make_node(Config(regions.EU868)).report(0)


def test_answers_that_are_lost_on_the_downlink_barely_move_the_estimate(make_node):
    link = Link(make_node, -8, regions.US915, feedback=True, size=11)
    link.spread_db = 3
    link.send(200)
    for fcnt in range(200, 300):
        link.node.next_uplink(11)
        link.node.report(fcnt)
    link.fcnt = 300
    assert link.command(1, HYBRID).link.snr_db == pytest.approx(-8, abs=2)
