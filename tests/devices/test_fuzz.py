"""Hostile frames and saved states, in C under ASan and UBSan, and in Python.

CDLORA_FUZZ_SCALE multiplies the number of inputs.
"""

import json
import os
import random
import struct
import zlib

import pytest

from node_sdk import frames, regions
from node_sdk.config import SX1262, Config
from node_sdk.node import Node
from tests.devices.tools import SANITIZE, WARNINGS, C, program, run

SCALE = int(os.environ.get("CDLORA_FUZZ_SCALE", "1"))
STATUS = frames.NodeStatus(1, frames.HYBRID)
DOWNLINKS = [
    frames.Command(1, frames.HYBRID),
    frames.Command(
        2, frames.DISTRIBUTED, channel_mask=0x0F, link=frames.LinkEstimate(3, 2), learner=frames.CUCB
    ),
    frames.Command(3, frames.CENTRALIZED, dr=2, power_index=3, survey_rounds=1),
    frames.Feedback.of(31, [4.0, None, 12.0, 7.0] * 8),
]
UPLINKS = [
    frames.Hello(STATUS, frames.EVERYTHING, 1, 0xFF, 14, 2, 1),
    frames.Answer(STATUS, 1, 0, 0xFF, 0x3F, frames.LinkEstimate(3, 2)),
    frames.Report(STATUS, 64, 25.1, 44.0, None),
]


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        data[rng.randrange(len(data))] = rng.choice((0, 0x7F, 0x80, 0xFF, rng.randrange(256)))
    if rng.random() < 0.1:
        return (bytes(data) + rng.randbytes(8))[: rng.randrange(len(data) + 8)]
    return bytes(data)


def any_node(rng):
    region = rng.choice((regions.EU868, regions.US915, regions.AS923))
    return Node(Config(region, radio=SX1262, mode=rng.randrange(3), learner=rng.randint(1, 2)))


def send_legal_uplinks(rng, node, fcnts):
    region = node.config.region
    for fcnt in fcnts:
        control = node.control_frame()
        size = len(control) if control else rng.randrange(60)
        settings = node.next_uplink(size, control=control is not None)
        assert 0 < settings.channel_mask <= 0xFF
        assert settings.power_index is None or 0 <= settings.power_index <= region.max_power_index
        assert settings.sf is None or max(size + settings.link_check, 1) <= region.payloads[settings.sf - 7]
        node.report(fcnt, rng.randrange(5), rng.choice((None, rng.randrange(255))))


def test_c_survives_any_downlink_and_saved_state(sanitized_sdk, tmp_path):
    flags = ["-std=c99", *WARNINGS, *SANITIZE, f"-I{C / 'include'}"]
    sources = sorted((C / "fuzz").glob("*.c"))
    run(program("gcc", "Debian's gcc"), *flags, *sources, *sanitized_sdk, "-o", tmp_path / "seeded")
    reached = json.loads(run(tmp_path / "seeded", 1, 1500 * SCALE))
    assert min(reached.values()) > 500, reached


@pytest.mark.parametrize(
    ("decode", "samples"), [(frames.decode_downlink, DOWNLINKS), (frames.decode_uplink, UPLINKS)]
)
def test_a_python_decoder_refuses_a_payload_or_reads_it_faithfully(decode, samples):
    rng, read, refused = random.Random(1), 0, 0
    for _ in range(10_000 * SCALE):
        payload = damaged(rng, rng.choice(samples).encode())
        if samples is UPLINKS and rng.random() < 0.8:
            payload = payload[:-1] + bytes([zlib.crc32(payload[:-1]) & 0xFF])
        try:
            frame = decode(payload)
        except frames.FrameError:
            refused += 1
        else:
            assert decode(frame.encode()) == frame, payload.hex()
            read += 1
    assert min(read, refused) > 1000


def test_python_stays_legal_after_any_downlink():
    rng, obeyed = random.Random(2), 0
    for _ in range(100 * SCALE):
        node = any_node(rng)
        for fcnt in range(0, 48, 3):
            before = node.status
            assert node.handle_downlink(node.config.port, damaged(rng, rng.choice(DOWNLINKS).encode()))
            obeyed += node.status.seq != before.seq
            send_legal_uplinks(rng, node, range(fcnt, fcnt + 3))
    assert obeyed > 50


def test_python_refuses_damaged_state_and_survives_it_under_a_right_checksum():
    rng, restored = random.Random(3), 0
    for _ in range(400 * SCALE):
        node = any_node(rng)
        node.handle_downlink(node.config.port, rng.choice(DOWNLINKS).encode())
        send_legal_uplinks(rng, node, range(4))
        saved, node = node.save(), Node(node.config)
        state, fresh = damaged(rng, saved), node.save()
        if not state.startswith(saved):
            assert not node.restore(state)
            assert node.save() == fresh
        if node.restore(state[:-4] + struct.pack("<I", zlib.crc32(state[:-4]))):
            restored += 1
        else:
            assert node.save() == fresh
        send_legal_uplinks(rng, node, range(12))
        assert Node(node.config).restore(node.save())
    assert restored > 20
