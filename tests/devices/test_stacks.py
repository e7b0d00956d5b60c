"""What the real LoRaMac-node and RadioLib hand to a fake radio when the SDK steers them."""

from itertools import pairwise

import pytest

from node_sdk import frames
from node_sdk.frames import CENTRALIZED, DISTRIBUTED, HYBRID, Command
from ns_plugin.virtual.mac import Cid, LinkAdrReq, NewChannelReq, channel_list, mask_list
from tests.devices.stacks import CHANNELS_HZ, STACKS, Air

#: At power index 0 in EU868. LoRaMac-node takes 2.15 dB off for the antenna.
EU868_TOP_DBM = {"loramac": 13, "radiolib": 16}
#: In US915. LoRaMac-node allows no more on under 50 channels; 22 dBm is the radio's limit.
US915_TOP_DBM = {"loramac": 20, "radiolib": 22}
both_regions = pytest.mark.parametrize("region", ["EU868", "US915"])


@pytest.fixture(scope="module", params=STACKS)
def stack(request):
    return request.param


@pytest.fixture(scope="module")
def console(stack, sanitized_sdk, tmp_path_factory):
    return STACKS[stack].link(STACKS[stack].console, sanitized_sdk, tmp_path_factory.mktemp(stack))


@pytest.fixture
def device(console):
    started = []

    def start(mode=DISTRIBUTED, region="EU868", min_dbm=-9, join=True):
        started.append(air := Air([console, region, mode, 2 if region == "US915" else 0, min_dbm], region))
        if join:
            assert air.ask("join") == "ok"
        return air

    yield start
    assert [air.close() for air in started] == [0] * len(started)


def link_adr_req(dr, power, mask=0xFF, nb_trans=1):
    return LinkAdrReq((dr, power, nb_trans), mask).pack()


def channels(sent):
    return {each.channel for each in sent}


def test_a_commanded_channel_rate_and_power_reach_the_radio(device, stack):
    air = device()
    for seq, (channel, dr, power) in enumerate([(6, 5, 6), (0, 0, 0), (3, 2, 1), (7, 4, 4)], 1):
        command = Command(seq, HYBRID, channel_mask=1 << channel, dr=dr, power_index=power)
        assert air.order(command).status.confirms(command)
        for sent in air.uplinks(3):
            assert (sent.channel, sent.sf, sent.dbm) == (channel, 12 - dr, EU868_TOP_DBM[stack] - 2 * power)
            assert (sent.frame.adr, sent.frame.payload) == (False, b"\xab" * 10)


@both_regions
def test_a_survey_takes_the_channel_that_the_frame_counter_names(device, region):
    air = device(CENTRALIZED, region)
    air.order(Command(1, CENTRALIZED, survey_rounds=2, survey_dr=2))
    sent = air.uplinks(16)
    assert [each.channel for each in sent] == [each.frame.f_cnt % 8 for each in sent]
    assert air.uplinks()[0].frame.adr


def test_us915_keeps_to_an_assigned_pair_and_hops(device):
    air = device(region="US915")
    assert air.order(Command(1, HYBRID, channel_mask=0b0010_0100, nb_trans=1)).refused == 0
    sent = air.uplinks(12)
    assert channels(sent) == {2, 5}
    assert all(first.channel != second.channel for first, second in pairwise(sent[:4]))
    assert air.order(Command(2, HYBRID, channel_mask=0b100)).refused == frames.CHANNELS


def test_in_us915_the_sdk_knows_the_power_that_is_really_sent(device, stack):
    air = device(region="US915")
    air.uplinks(3)
    assert air.control_frame().max_dbm == US915_TOP_DBM[stack]
    for seq, power in enumerate([0, 4, 5, 6, 14], 1):
        air.order(Command(seq, HYBRID, power_index=power))
        assert air.uplinks()[0].dbm == min(30 - 2 * power, US915_TOP_DBM[stack])


def test_us915_keeps_to_its_sub_band_while_the_network_leaves_all_channels_on(device, stack):
    air = device(region="US915", join=False)
    air.cf_list = mask_list(range(64)) if stack == "loramac" else b""
    air.margin = lambda sent: -1
    assert air.ask("join") == "ok"
    sent = air.uplinks(30)
    assert None not in channels(sent)
    assert max(each.dbm for each in sent) == US915_TOP_DBM[stack]


def test_link_adr_req_changes_only_the_channels_of_a_device_that_learns(device, stack):
    air = device()
    air.order(Command(1, HYBRID, dr=4, power_index=2, nb_trans=1))
    air.enqueue(mac=link_adr_req(dr=1, power=6, mask=0b0011_0000, nb_trans=3))
    air.uplinks()
    sent = air.uplinks(8)
    assert (Cid.LINK_ADR, b"\x07") in sent[0].commands
    assert [(each.sf, each.dbm) for each in sent] == [(8, EU868_TOP_DBM[stack] - 4)] * 8
    assert channels(sent) == {4, 5}


@both_regions
def test_in_centralized_mode_the_network_sets_rate_and_power_and_the_sdk_channels(device, region):
    air = device(CENTRALIZED, region)
    air.enqueue(mac=link_adr_req(dr=3, power=7, mask=0xFF if region == "EU868" else 0xFF00))
    air.uplinks()
    stock = air.uplinks(40)
    assert len(channels(stock)) > 5
    air.order(Command(1, CENTRALIZED, channel_mask=0b1100_1000))
    sent = air.uplinks(20)
    assert channels(sent) == {3, 6, 7}
    assert {(each.sf, each.dbm, each.frame.adr, each.link_checks) for each in sent} == {
        (9 if region == "EU868" else 7, stock[0].dbm, True, 0)
    }


def test_the_networks_channels_outlast_steering_and_new_channel_req(device):
    air = device()
    air.order(Command(1, HYBRID, channel_mask=0b10))
    air.enqueue(mac=NewChannelReq(4, CHANNELS_HZ["EU868"][4]).pack())
    air.uplinks(2)
    assert air.order(Command(2, CENTRALIZED)).channel_mask == 0xFF
    assert channels(air.uplinks(60)) == set(range(8))


def test_channels_are_used_only_once_defined_for_every_rate(device):
    air = device(join=False)
    air.cf_list = channel_list([])
    assert air.ask("join") == "ok"
    assert channels(air.uplinks(8)) <= {0, 1, 2}
    air.enqueue(mac=NewChannelReq(3, 867_100_000).pack() + NewChannelReq(4, 867_300_000, 5, 5).pack())
    air.uplinks()
    assert air.order(Command(1, HYBRID)).channel_mask == 0b1111


def test_the_stacks_adr_takes_over_from_a_rate_that_worked(device, stack):
    air = device()
    air.order(Command(1, HYBRID, dr=4, power_index=5))
    air.uplinks(70)
    air.order(Command(2, CENTRALIZED))
    assert {(sent.sf, sent.dbm, sent.frame.adr, sent.frame.adr_ack_req) for sent in air.uplinks(40)} == {
        (8, EU868_TOP_DBM[stack], True, False)
    }


@both_regions
def test_link_check_margins_teach_it(device, region):
    air = device(region=region)
    air.margin = lambda sent: sent.dbm + 2.5 * (sent.sf - 7) + 6
    sent = air.uplinks(100)
    assert sent[-1].sf == 7 and sent[-1].dbm <= sent[0].dbm - 6
    assert 2 <= sum(each.link_checks for each in sent) <= 8


def test_feedback_is_credited_to_the_right_channels(device):
    air = device()
    air.order(Command(1, HYBRID, channel_mask=0b0111, dr=5))
    air.margin = lambda sent: -1 if sent.channel == 1 else 10
    assert 1 in channels(air.uplinks(8))
    for _ in range(3):
        window = [air.uplinks() for _ in range(30)]  # Each holds one frame's transmissions.
        margins = [None if channels(copies) == {1} else 10 for copies in window]
        air.enqueue(frames.DEFAULT_PORT, frames.Feedback.of(window[-1][0].frame.f_cnt, margins).encode())
    assert channels(air.uplinks(18)[2:]) == {0, 2}


@pytest.mark.parametrize("confirmed", [False, True])
def test_a_dead_link_brings_full_power_and_the_slowest_rate(device, stack, confirmed):
    air = device()
    air.margin = lambda sent: 25
    assert air.uplinks(20, confirmed=confirmed)[-1].sf == 7
    air.margin = lambda sent: -1
    last = air.uplinks(14 if confirmed else 110, confirmed=confirmed)[-1]
    assert (last.sf, last.dbm) == (12, EU868_TOP_DBM[stack])


def test_nb_trans_repeats_a_frame(device):
    air = device()
    air.order(Command(1, HYBRID, dr=5, nb_trans=3))
    sent = air.uplinks(2)
    assert [each.frame.f_cnt - sent[0].frame.f_cnt for each in sent] == [0, 0, 0, 1, 1, 1]


@both_regions
def test_the_learner_repeats_a_frame_on_another_channel(device, region):
    air = device(CENTRALIZED, region)
    air.margin = lambda sent: 1
    fastest = 5 if region == "EU868" else 3
    air.order(Command(1, HYBRID, channel_mask=0b0110_0100, dr=fastest, link=frames.LinkEstimate(-6, 4)))
    copies = [air.uplinks() for _ in range(12)]
    assert all(len(each) > 1 and each[0].channel != each[1].channel for each in copies)
    assert all(channels(each) <= {2, 5, 6} and len({c.frame.f_cnt for c in each}) == 1 for each in copies)
    assert air.order(Command(2, CENTRALIZED, nb_trans=1)).channel_mask == 0xFF
    assert channels(air.uplinks(60)) == set(range(8))


@pytest.mark.parametrize("mask", [0b1111_0000, 0xFF])
def test_the_networks_mask_is_obeyed_when_it_comes_between_repeats(device, mask):
    air = device(CENTRALIZED)
    air.order(Command(1, HYBRID, dr=5, link=frames.LinkEstimate(-6, 4)))
    assert len(air.uplinks()) > 1
    air.enqueue(mac=link_adr_req(dr=5, power=0, mask=mask))
    air.uplinks(2)
    assert air.order(Command(2, HYBRID)).channel_mask == mask


def test_the_application_gets_its_own_downlinks_and_no_control_frame(device):
    air = device()
    air.enqueue(7, b"\x11hello")
    air.enqueue(frames.DEFAULT_PORT, Command(1, HYBRID).encode())
    air.enqueue(frames.DEFAULT_PORT, b"\x11damaged")
    air.uplinks(3)
    assert air.delivered == [(7, b"\x11hello")]


def test_the_rate_leaves_room_for_the_payload_and_waiting_mac_answers(device):
    air = device(region="US915")
    air.order(Command(1, HYBRID, dr=0))
    assert [air.uplinks(size=size)[0].sf for size in (11, 12, 53, 54, 242)] == [10, 9, 9, 8, 7]
    air.enqueue(mac=bytes([Cid.DEV_STATUS]))
    assert [sent.sf for sent in air.uplinks(3, size=11)] == [10, 9, 10]
    assert air.ask("send 1 243 0") == "too-long"


def test_a_refused_uplink_is_not_counted_as_lost_and_asks_only_once(device):
    air = device(join=False)
    assert air.ask("send 1 10 0") == "not-joined"
    assert air.ask("join") == "ok"
    air.order(Command(1, HYBRID, channel_mask=1, dr=0, power_index=5))
    statuses = [air.ask("send 1 50 1") for _ in range(40)]
    assert statuses[-20:] == ["duty-cycle"] * 20
    air.ask("wait 7200000")
    (sent,) = air.uplinks()
    assert (sent.channel, sent.dbm) == (0, air.sent[-2].dbm) and sent.link_checks <= 1


def test_mac_answers_too_long_for_a_header_do_not_stop_it(device):
    air = device()
    air.order(Command(1, HYBRID, channel_mask=0b1000, dr=5, nb_trans=1))
    air.enqueue(mac=bytes([Cid.DEV_STATUS]) * 16)
    air.uplinks()
    if air.sent[-1].frame.f_port != 0:  # RadioLib flushes them itself.
        assert air.ask("send 1 10 0") == "too-long"
        air.uplinks(size=0)
    assert air.sent[-1].frame.f_port == 0
    assert [(sent.channel, sent.sf, sent.frame.f_port) for sent in air.uplinks(2)] == [(3, 7, 1)] * 2


def test_after_a_new_join_it_says_hello_and_keeps_its_orders(device):
    air = device()
    air.uplinks(2)
    air.control_frame()
    air.order(Command(1, HYBRID, channel_mask=0b0100_0000))
    air.ask("wait 7200000")
    assert air.ask("join") == "ok"
    assert channels(air.uplinks(2)) == {6}
    hello = air.control_frame()
    assert (type(hello), hello.controls, hello.status.seq) == (frames.Hello, frames.EVERYTHING, 1)


def test_a_fixed_plan_needs_its_sub_band(console):
    assert Air([console, "US915", DISTRIBUTED, 0], "US915").close() == 3


@pytest.mark.parametrize("stack", ["radiolib"], indirect=True)
def test_a_power_that_the_radio_lacks_gives_way_to_the_next(device):
    air = device(min_dbm=6)
    air.order(Command(1, HYBRID, dr=3, power_index=7, nb_trans=1))
    assert [(sent.sf, sent.dbm) for sent in air.uplinks(2)] == [(9, 6)] * 2


def test_the_example_learns_obeys_and_keeps_its_state(stack, sanitized_sdk, tmp_path):
    example = STACKS[stack].link(STACKS[stack].example, sanitized_sdk, tmp_path)
    air = Air([example], cwd=tmp_path)
    air.margin = lambda sent: 25
    air.enqueue(9, b"\x2a")
    air.enqueue(frames.DEFAULT_PORT, Command(1, HYBRID, channel_mask=0b100).encode())
    assert (air.serve(), air.close()) == ("exited", 0)
    assert [sent.frame.payload[0] for sent in air.sent if sent.frame.f_port == 1] == list(range(40))
    assert air.delivered == [(9, b"\x2a")]
    assert (air.sent[-1].channel, air.sent[-1].sf) == (2, 7)

    again = Air([example], cwd=tmp_path)
    assert (again.serve(), again.close()) == ("exited", 0)
    assert channels(again.sent) == {2}
