"""Devices in the field cannot be updated. The frames and states here were recorded from the first release."""

import json
from pathlib import Path

import pytest

from node_sdk import frames, uplink
from ns_plugin.core.events import Join, Mac, Reception, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Mode, Options
from ns_plugin.core.radio import default_radio
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.standing import standing
from ns_plugin.core.state import Device
from ns_plugin.world.firmware import sdk_config
from tests.modes.rig import DEVICES
from tests.sdk.conftest import make_node  # noqa: F401 - a fixture; it holds C to the same answers

RECORDED = json.loads((Path(__file__).parent / "released/first-release.json").read_text())
EU868, START = REGIONS["EU868"], 1e9 + 2
each_case = pytest.mark.parametrize("case", RECORDED.values(), ids=RECORDED)


def options_of(case, **changes):
    return Options(mode=Mode(case["mode"]), policy=case["policy"], min_dr=1, **changes)


def config_of(case):
    config = sdk_config(EU868, default_radio(EU868), 8, Mode(case["mode"]))
    config.min_channels = 2  # As on the recorded device.
    return config


def serve(device, rows, options):
    """What today's service queues after each recorded uplink, in hex."""
    network, queued = Network(), []
    for f_cnt, dr, hz, rssi, snr, data, _ in rows:
        payload, heard = bytes.fromhex(data), (Reception("gw", rssi, snr),)
        control = {"f_port": frames.DEFAULT_PORT, "data": payload} if payload else {}
        time = START + 600 * (f_cnt + 1)
        event = Uplink(time, f_cnt, dr, hz, heard, len(payload) or 10, False, mac=Mac(), **control)
        enqueue = step(device, event, EU868, options, network).enqueue
        queued.append(enqueue[1].hex() if enqueue else "")
    return queued


@each_case
@pytest.mark.parametrize("limits", [{}, {"margin_db": 10, "battery_mah_per_year": 20, "max_nb_trans": 1}])
def test_the_released_sdk_is_sent_the_frames_that_the_released_service_sent(case, limits):
    device, options = Device(), options_of(case, **limits)
    step(device, Join(START), EU868, options, Network())
    assert serve(device, case["uplinks"], options) == [row[-1] for row in case["uplinks"]]
    report = standing(device, options)
    assert (report.active, report.pending) == (options.mode, False)
    assert ("older SDK" in report.problem) == bool(limits)


@each_case
def test_the_service_carries_on_from_its_released_state(case):
    device = DEVICES.decode(bytes.fromhex(case["service"]["state"]))
    rows = case["uplinks"][case["service"]["after_uplinks"] :]
    assert serve(device, rows, options_of(case)) == [row[-1] for row in rows] != [""] * len(rows)


@each_case
def test_the_sdk_follows_the_released_service(make_node, case):  # noqa: F811
    node, rows = make_node(config_of(case)), {row[0]: row for row in case["uplinks"]}
    waiting, checks, spoken = "", [], []
    for f_cnt in range(max(rows) + 1):
        control = node.control_frame()
        settings = node.next_uplink(len(control) if control else 10, control=bool(control))
        answered = settings.link_check and f_cnt in rows
        node.report(f_cnt, *((uplink.DELIVERED, 8) if answered else ()))
        checks += [f_cnt] * settings.link_check
        if f_cnt in rows:
            spoken += [control] if control else []
            if waiting:
                assert node.handle_downlink(frames.DEFAULT_PORT, bytes.fromhex(waiting))
            waiting = rows[f_cnt][-1]
    assert node.status == frames.NodeStatus(*case["device"]["status"])
    assert max(checks) < 16, "it took the Feedback, so had no need to ask"

    released = [bytes.fromhex(row[-2]) for row in case["uplinks"] if row[-2]]
    assert spoken[0] == released[0] and {frame[0] for frame in spoken} == {frame[0] for frame in released}
    # An Answer differs in its link estimate, and in bit 7 of the SF mask, which the released service ignores.
    ours, theirs = ([frame[:8] for frame in side if frame[0] == 0x19] for side in (spoken, released))
    assert {frame[:7] + bytes([frame[7] & 0x7F]) for frame in ours} >= set(theirs)


@each_case
def test_released_saved_state_is_restored(make_node, case):  # noqa: F811
    node, state = make_node(config_of(case)), bytes.fromhex(case["device"]["state"])
    assert node.restore(state)
    assert node.status == frames.NodeStatus(*case["device"]["status"])
    again = bytearray(node.save())
    if case["policy"] == "bayes":  # A restart widens the gain's variance, and drops 4 bits of one fraction.
        assert again[34] == state[34] & 0xF0
        again[22:26], again[34] = state[22:26], state[34]
    assert again[:-4] == state[:-4]
    command = frames.decode_downlink(state[7:18])
    for f_cnt in range(24):
        settings = node.next_uplink(10)
        node.report(f_cnt, uplink.DELIVERED, 8)
        assert (settings.channel_mask | settings.repeat_mask) & ~(command.channel_mask or 0xFF) == 0
        assert command.sf_mask >> settings.sf - 7 & 1
