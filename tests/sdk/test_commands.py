"""The device's side of the protocol. Every test here holds for the C SDK too: see `make_node`."""

import pytest

from node_sdk import frames, regions
from node_sdk.frames import CENTRALIZED, DISTRIBUTED, HYBRID, Command, Feedback
from tests.sdk.link import Link, channels


def hellos(sent):
    return [n for n, frame in enumerate(sent) if isinstance(frame.control, frames.Hello)]


def test_hello_is_repeated_ever_more_rarely_until_answered(make_node):
    link = Link(make_node, mode=CENTRALIZED)
    assert hellos(link.send(100)) == [2, 7, 24, 89]
    assert link.command(1, CENTRALIZED).status == frames.NodeStatus(1, CENTRALIZED)
    assert hellos(link.send(500)) == []
    link.node.joined()
    assert hellos(link.send(5)) == [2]


def test_centralized_leaves_all_but_the_channels_to_the_stack(make_node):
    link = Link(make_node, mode=CENTRALIZED)
    assert link.command(1, CENTRALIZED, channel_mask=0x0D).channel_mask == 0x0D
    sent = link.send(40)
    assert channels(sent) == {0, 2, 3}
    assert all(f.settings.adr and f.settings.dr is f.settings.power_index is None for f in sent)


def test_a_command_can_set_what_a_link_adr_req_does(make_node):
    link = Link(make_node)
    link.command(1, HYBRID, channel_mask=0x30, dr=3, power_index=4, nb_trans=2)
    sent = link.send(20)
    assert {(f.settings.dr, f.settings.power_dbm, f.settings.nb_trans, f.settings.adr) for f in sent} == {
        (3, 8, 2, False)
    }
    assert channels(sent) == {4, 5}


def test_the_stack_takes_over_at_the_learnt_rate_and_full_power(make_node):
    link = Link(make_node, 12, feedback=True)
    assert link.send(100)[-1].settings.power_dbm < 14
    link.hand(Command(1, CENTRALIZED))
    answer, after = link.send(2)
    assert (answer.settings.adr, answer.settings.sf, answer.settings.power_index) == (True, 7, 0)
    assert answer.control.link.snr_db == pytest.approx(12, abs=2)
    assert after.settings.dr is None


def test_the_survey_follows_the_answer_and_the_frame_counter(make_node):
    link = Link(make_node, 15, mode=CENTRALIZED)
    link.command(1, CENTRALIZED, channel_mask=0x03, survey_rounds=2)
    first = link.fcnt
    sent = link.send(20)
    assert [f.channel for f in sent[:16]] == [(first + n) % 8 for n in range(16)]
    assert all(f.settings.power_dbm == 14 and not f.settings.adr for f in sent[:16])
    assert all(f.settings.adr and f.channel < 2 for f in sent[16:])


@pytest.mark.parametrize(
    ("config", "fields", "why"),
    [
        ({"min_channels": 3}, {"channel_mask": 0x03}, frames.CHANNELS),
        ({}, {"channel_mask": 0xFF00}, frames.CHANNELS),
        ({"region": regions.US915}, {"channel_mask": 0x01}, frames.CHANNELS),
        ({"region": regions.AS923}, {"dr": 0}, frames.DATA_RATE),
        ({"region": regions.US915}, {"sf_mask": 0x30}, frames.DATA_RATE),
        ({}, {"power_index": 8}, frames.POWER),
        ({"controls": 14}, {"survey_rounds": 1}, frames.CHANNELS),
        ({"controls": 7}, {"nb_trans": 2}, frames.NB_TRANS),
        ({"controls": 1}, {}, frames.MODE),
    ],
)
def test_a_command_that_breaks_a_rule_is_refused_whole(make_node, config, fields, why):
    answer = Link(make_node, mode=CENTRALIZED, size=10, **config).command(1, HYBRID, **fields)
    assert (answer.heard_seq, answer.refused, answer.status) == (1, why, frames.NodeStatus(0, CENTRALIZED))
    assert answer.channel_mask == 0xFF


def test_repeated_and_reordered_commands_are_harmless(make_node):
    link = Link(make_node)
    link.command(255, HYBRID, channel_mask=0x03)
    assert link.command(2, HYBRID, channel_mask=0x0C).refused == 0  # Number 1 was lost.
    link.node.save()
    assert link.command(2, HYBRID, channel_mask=0x0C).refused == 0
    for seq in (255, 1, 2, 0):
        answer = link.command(seq, DISTRIBUTED)
        assert (answer.refused, answer.status.seq, answer.channel_mask) == (frames.STALE, 2, 0x0C)
    assert not link.node.save_due


def test_repeated_late_and_foreign_feedback_teaches_nothing_more(make_node):
    link = Link(make_node, link_checks_per_100=0)
    link.send(32)
    feedback = Feedback.of(31, link.margins)
    blank = link.node.save()
    link.hand(feedback)
    taught = link.node.save()
    assert taught != blank
    for again in (feedback, Feedback.of(20, [None] * 10), Feedback.of(900, [None] * 32)):
        link.hand(again)
        assert link.node.save() == taught


def test_feedback_in_the_wrong_order_still_teaches(make_node):
    link = Link(make_node, link_checks_per_100=0)
    link.send(32)
    link.hand(Feedback.of(31, link.margins[16:]))
    half = link.node.save()
    link.hand(Feedback.of(15, link.margins[:16]))
    assert link.node.save() != half


def test_the_applications_downlinks_are_left_alone(make_node):
    link = Link(make_node, port=50)
    assert not link.node.handle_downlink(205, Command(1, HYBRID).encode())
    assert link.node.handle_downlink(50, b"\x11\x01")
    assert link.node.status == frames.NodeStatus(0, DISTRIBUTED)
    assert link.node.control_frame() is None


def test_another_version_of_the_protocol_draws_a_hello(make_node):
    link = Link(make_node, mode=CENTRALIZED)
    link.send(30)
    link.node.handle_downlink(205, b"\x21" + bytes(12))
    assert hellos(link.send(5)) == [2]
