"""Who is sent control frames, how many, and what they cost."""

import random

import pytest
from msgspec import structs

from node_sdk import frames
from ns_plugin.core.events import Blind, Mac, Reception, Uplink
from ns_plugin.core.options import Mode
from ns_plugin.core.sdk.state import MODES
from ns_plugin.core.state import Status
from tests.core.rig import Rig
from tests.modes.rig import SdkRig

HELLO = frames.Hello(frames.NodeStatus(0, frames.CENTRALIZED), frames.EVERYTHING, 1, 0xFF, 14, 2, 1)


def say(rig, data, port=frames.DEFAULT_PORT, **fields):
    rig.time += 600
    event = Uplink(
        rig.time, rig.state.session.f_cnt + 1, 5, 868_100_000, (Reception("gw", -110, 5),), len(data)
    )
    rig.tell(structs.replace(event, mac=Mac(), f_port=port, data=data, **fields))
    return rig.outcomes[-1]


def test_an_application_on_our_port_is_not_taken_for_the_sdk():
    rig, dice = Rig(mode=Mode.HYBRID), random.Random(1)
    for data in [*(b"\x18" + dice.randbytes(10) for _ in range(50)), HELLO.encode()]:
        outcome = say(rig, data)
        assert (outcome.enqueue, outcome.control, outcome.bits) == (None, "", 88)
    assert rig.state.sdk is None


@pytest.mark.parametrize(
    ("frame", "port"),
    [
        (HELLO, 1),
        (frames.Hello(HELLO.status, 15, 2, 0xFF, 14, 2, 1), 205),
        (frames.Hello(HELLO.status, 15, 1, 0, 14, 2, 1), 205),
        (frames.Answer(HELLO.status, 1, 0, 0xFF, 0x3F, None), 205),
    ],
)
def test_only_a_sensible_hello_on_our_port_announces_the_sdk(frame, port):
    rig = Rig(mode=Mode.HYBRID)
    assert say(rig, frame.encode(), port).enqueue is None and rig.state.sdk is None
    assert say(rig, HELLO.encode()).enqueue[0] == 205


def test_the_port_can_be_changed():
    assert say(Rig(control_port=9), HELLO.encode(), 9).enqueue[0] == 9


def test_a_backlog_or_a_replay_sends_nothing():
    rig = Rig(mode=Mode.HYBRID)
    assert say(rig, HELLO.encode(), late=True).enqueue is None
    assert say(rig, HELLO.encode(), f_cnt=0, time=rig.time).duplicate
    assert say(rig, b"data", 1).enqueue is not None


def test_a_device_that_never_answers_is_asked_ever_more_rarely():
    rig = Rig(mode=Mode.HYBRID)
    outcomes = [say(rig, HELLO.encode()), *(say(rig, b"data", 1) for _ in range(1000))]
    sent = [outcome.enqueue[1] for outcome in outcomes if outcome.enqueue]
    assert 4 < len(sent) <= 12 and len({payload[1] for payload in sent}) == 1
    assert rig.state.status is not Status.STEERING


@pytest.mark.parametrize("mode", MODES)
def test_downlinks_stay_within_the_budget(mode):
    rig = SdkRig(mode=mode, firmware=mode)
    rig.send(1000)
    assert rig.downlinks <= 40


def test_a_small_budget_holds_back_feedback_too():
    rig = SdkRig(mode=Mode.HYBRID, commands_per_100=1, command_burst=3)
    rig.send(500)
    assert len(rig.queued) <= 8


def with_a_gap_in_the_service(**options):
    rig = SdkRig(0, mode=Mode.DISTRIBUTED, **options)
    rig.collisions = 0.1
    rig.send(200)
    rig.service_up = False
    rig.send(10)
    rig.service_up = True
    rig.tell(Blind(rig.time))
    rig.send(140)
    return rig


def test_a_summary_tells_the_truth_and_omits_what_we_missed():
    rig = with_a_gap_in_the_service(max_nb_trans=1)
    summaries = [frame for frame in rig.queued if isinstance(frame, frames.Summary)]
    assert sum(each.count for each in summaries) > 150 and any(each.lost for each in summaries)
    for summary in summaries:
        covered = range(summary.fcnt - summary.count + 1, summary.fcnt + 1)
        assert summary.lost == sum(not rig.arrived[fcnt] for fcnt in covered)
        for channel, (arrived, _) in summary.channels.items():
            assert arrived == sum(rig.arrived_on.get(fcnt) == rig.channels[channel] for fcnt in covered)


def test_feedback_tells_the_truth_and_omits_what_we_missed():
    rig = with_a_gap_in_the_service(policy="cucb")
    feedback = [frame for frame in rig.queued if isinstance(frame, frames.Feedback)]
    told = {
        frame.fcnt - age: bool(frame.arrived >> age & 1) for frame in feedback for age in range(frame.count)
    }
    assert len(told) > 220 and False in told.values()
    assert all(arrived == rig.arrived[fcnt] for fcnt, arrived in told.items())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("level", [12, -6])
def test_energy_and_payload_match_the_devices_own_count(mode, level):
    rig = SdkRig(level, mode=mode)
    rig.send(900)
    assert rig.total("bits") == rig.application_bits < 8 * rig.payload * rig.total("received")
    assert rig.total("battery_mj") == pytest.approx(rig.mac.battery_mj, rel=0.03)
    assert rig.total("radiated_mj") == pytest.approx(rig.mac.radiated_mj, rel=0.1)
    assert min(min(outcome.battery_mj, outcome.radiated_mj) for outcome in rig.outcomes) >= 0
    assert rig.state.abilities.largest_payload == rig.payload
