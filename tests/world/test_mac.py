"""The Class A device and the server's books. tests/contract holds both against a real ChirpStack."""

import pytest

from ns_plugin.core.events import Answer, Setting
from ns_plugin.core.regions import REGIONS
from ns_plugin.world.device import EndDevice, Quirks
from ns_plugin.world.server import Session

EU868 = REGIONS["EU868"]


def test_back_off_follows_lorawan_1_0_4():
    device, changes = EndDevice(EU868, setting=Setting(2, 4, 2)), {}
    for _ in range(250):
        frame = device.new_frame(10)
        changes.setdefault((frame.adr_ack_req, device.setting), frame.f_cnt)
    assert changes == {
        (False, (2, 4, 2)): 0,
        (True, (2, 4, 2)): 64,
        (True, (2, 0, 2)): 96,
        (True, (1, 0, 2)): 128,
        (True, (0, 0, 2)): 160,
        (True, (0, 0, 1)): 192,
    }


def test_each_repeat_and_each_downlink_costs_battery():
    device = EndDevice(EU868, setting=Setting(5, 0, 3))
    device.new_frame(20)
    for _ in range(2):
        _, sf, dbm, airtime = device.transmit()
    assert (sf, dbm, airtime) == (7, 14, pytest.approx(0.071936))
    device.hear(0.04)
    assert device.repeats_left == 0
    assert device.battery_mj == pytest.approx(3.3 * (2 * (44 * airtime + 11 * 0.05) + 11 * 0.04))


def test_a_refusal_changes_nothing_and_its_answer_rides_in_one_frame():
    device = EndDevice(EU868, quirks=Quirks(refused_powers=frozenset({3})))
    device.hear(0.1, Setting(5, 3, 1))
    first, second = device.new_frame(10), device.new_frame(10)
    assert (first.dr, first.answer, first.mac_size) == (0, Answer(power=False), 2)
    assert (second.answer, second.mac_size) == (None, 0)


def test_a_request_is_repeated_until_it_is_answered():
    device, session = EndDevice(EU868), Session(EU868)
    requests = [session.uplink(device.new_frame(10), -1).request for _ in range(2)]
    assert requests == [Setting(3, 0, 1)] * 2
    device.hear(0.1, requests[1])
    assert session.uplink(frame := device.new_frame(10), -1) is None
    assert (session.setting, len(session.snrs), session.is_repeat(frame)) == (Setting(3, 0, 1), 1, True)


def test_two_refusals_lock_adr_out():
    device, session = EndDevice(EU868, quirks=Quirks(refused_powers=frozenset(range(8)))), Session(EU868)
    for _ in range(2):
        device.hear(0.1, session.uplink(device.new_frame(10), 10).request)
    assert session.uplink(device.new_frame(10), 10) is None
    assert session.locked_out


def test_a_link_check_costs_one_byte_and_draws_three():
    device, session = EndDevice(EU868), Session(EU868)
    device.link_check = True
    frame = device.new_frame(10)
    assert (frame.mac_size, session.uplink(frame, -10).size) == (1, 15)
    assert session.uplink(device.new_frame(10), -10) is None
