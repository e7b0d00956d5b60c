"""The Wio-E5 adapter, through pyserial and a pseudo-terminal, against a model of the module."""

import subprocess
import sys

import pytest

from node_sdk import frames, regions
from node_sdk.adapters import wio_e5
from node_sdk.adapters.at import ModemError
from node_sdk.adapters.wio_e5 import NotSent, WioE5
from node_sdk.config import SX1262, Config
from node_sdk.frames import CENTRALIZED, DISTRIBUTED, HYBRID, Command
from node_sdk.node import Node
from tests.devices.tools import ROOT, SDK, micropython, run

serial = pytest.importorskip("serial", reason="pyserial is not installed")
pytest.importorskip("tty", reason="there are no pseudo-terminals here")

from tests.devices.wio_model import Downlink, Module  # noqa: E402

EXAMPLE = [sys.executable, SDK / "examples/wio_e5.py"]


class Bench:
    def __init__(self, module, port, mode, **options):
        self.module, self.port, self.now_ms = module, port, 0
        region = getattr(regions, module.band)
        self.node = Node(Config(region, radio=SX1262, mode=mode, controls=wio_e5.controls(region)))
        self.modem = WioE5(port, self.node, clock=lambda: self.now_ms, **options)

    def send(self, port=1, payload=b"\x00\xffreading", **options):
        self.now_ms += 600_000
        return self.modem.send(port, payload, **options)

    def uplinks(self, count=1, **options):
        for _ in range(count):
            self.send(**options)
        return self.module.sent[-count:]

    def order(self, command):
        self.module.downlinks.append(Downlink(frames.DEFAULT_PORT, command.encode()))
        assert self.send().payload is None
        self.send(frames.DEFAULT_PORT, self.node.control_frame())
        return frames.decode_uplink(self.module.sent[-1].payload)


@pytest.fixture
def module(request):
    with Module(getattr(request, "param", "EU868")) as module:
        yield module


@pytest.fixture
def start(module):
    with serial.Serial(module.path, 9600, timeout=0.05) as port:

        def start(mode=DISTRIBUTED, join=True, **options):
            bench = Bench(module, port, mode, **options)
            assert not join or bench.modem.join()
            return bench

        yield start


def channels(sent):
    return {uplink.channel for uplink in sent}


def test_a_commanded_channel_rate_and_power_reach_the_module(start):
    bench = start()
    for seq, (channel, dr, power, tries) in enumerate([(6, 5, 7, 1), (0, 0, 0, 3), (3, 2, 1, 1)], 1):
        command = Command(seq, HYBRID, channel_mask=1 << channel, dr=dr, power_index=power, nb_trans=tries)
        assert bench.order(command).status.confirms(command)
        (sent,) = bench.uplinks()
        assert (sent.channel, sent.sf, sent.dbm, sent.tries) == (channel, 12 - dr, 16 - 2 * power, tries)
        assert (sent.port, sent.payload, sent.adr) == (1, b"\x00\xffreading", False)


def test_an_unchanged_setting_is_not_written_again_but_a_changed_one_is_put_back(start, module):
    bench = start()
    bench.order(Command(1, HYBRID, channel_mask=4, dr=4, power_index=2, nb_trans=1))
    bench.uplinks()
    module.writes.clear()
    bench.uplinks(5)
    assert module.writes == []
    module.downlinks.append(Downlink(mac={"dr": 0, "power": 2, "rept": 3}))
    sent = bench.uplinks(2)[-1]
    assert (sent.sf, sent.dbm, sent.tries) == (8, 12, 1)


def test_link_checks_teach_it_and_a_dead_link_brings_it_back(start, module):
    bench = start()
    module.margin = lambda sent: sent.dbm + 2.5 * (sent.sf - 7) + 6
    sent = bench.uplinks(20)
    assert sent[-1].sf == 7 and sent[-1].dbm <= sent[0].dbm - 6
    module.margin = lambda sent: -1
    last = bench.uplinks(14, confirmed=True)[-1]
    assert (last.sf, last.dbm, last.tries) == (12, 16, 1)


@pytest.mark.parametrize("shows_last_fcnt", [False, True])
def test_the_sdk_gets_the_counter_that_was_on_the_air(start, module, monkeypatch, shows_last_fcnt):
    bench, reported = start(), []
    module.shows_last_fcnt, module.fcnt = shows_last_fcnt, 0xFFFF
    report = bench.node.report
    monkeypatch.setattr(bench.node, "report", lambda *a, **k: (reported.append(a[0]), report(*a, **k)))
    assert [sent.fcnt for sent in bench.uplinks(3)] == reported == [0xFFFF, 0x10000, 0x10001]
    assert module.log == "QUIET"


def test_centralized_mode_leaves_rate_and_power_to_the_network(start, module):
    bench = start(CENTRALIZED)
    module.downlinks.append(Downlink(mac={"adr_dr": 4, "power": 8}))
    bench.uplinks()
    bench.order(Command(1, CENTRALIZED, channel_mask=0b1001_0000))
    sent = bench.uplinks(4)
    assert channels(sent) == {4, 7}
    assert {(uplink.sf, uplink.dbm, uplink.adr) for uplink in sent} == {(8, 8, True)}


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        pytest.param({}, 0xFF, id="nothing"),
        pytest.param({"enabled": {0, 1, 2, 3}}, 0x0F, id="LinkADRReq with our channel"),
        pytest.param({"enabled": {5, 6}}, 0x60, id="LinkADRReq without it"),
        pytest.param({"enabled": {3, 4, 5}}, 0xFF, id="NewChannelReq for known channels"),
        pytest.param({"enabled": set()}, 0xF7, id="ours is removed"),
    ],
)
def test_it_follows_what_the_network_does_to_the_channels(start, module, change, allowed):
    bench = start()
    bench.order(Command(1, HYBRID, channel_mask=0b1000))
    module.downlinks.append(Downlink(mac=change))
    bench.uplinks()
    assert bench.order(Command(2, CENTRALIZED)).channel_mask == allowed


def test_a_restart_finds_every_channel_and_release_hands_them_back(start, module):
    start().uplinks()
    assert len(module.enabled) == 1
    bench = start(join=False)
    assert bench.order(Command(1, HYBRID)).channel_mask == 0xFF
    bench.modem.release()
    assert (module.enabled, module.adr) == (set(range(8)), "ON")


@pytest.mark.parametrize("released", [True, False], ids=["release", "centralized"])
def test_the_networks_adr_gets_full_power_and_the_application_its_retries(start, module, released):
    bench = start()
    bench.order(Command(1, HYBRID, power_index=7, nb_trans=1))
    bench.uplinks(confirmed=True)
    assert (module.power, module.retry) == (2, 0)
    if released:
        bench.modem.release()
    else:
        bench.order(Command(2, CENTRALIZED))
    assert (module.adr, module.power, module.retry) == ("ON", 16, 3)


def test_a_join_is_not_made_with_what_was_learnt_for_the_last_session(start, module):
    start().order(Command(1, HYBRID, dr=5, power_index=7))
    module.joined = False
    module.margin = lambda sent: 0 if (module.dr, module.power) == (0, 16) else -1
    assert start(join=False).modem.join()


def test_the_application_gets_its_own_downlinks(start, module):
    bench = start()
    module.downlinks.append(Downlink(7, b'\x11"\r\n'))
    result = bench.send(confirmed=True)
    assert (result.port, result.payload, result.acknowledged) == (7, b'\x11"\r\n', True)


@pytest.mark.parametrize(
    ("line", "reason", "wait_ms"),
    [
        ("No band in 13469ms", wio_e5.DUTY_CYCLE, 13469),
        ("Length error 11", wio_e5.TOO_LONG, 0),
        ("Please join network first", wio_e5.NOT_JOINED, 0),
        ("LoRaWAN modem is busy", wio_e5.BUSY, 0),
        ("No free channel -70", wio_e5.BUSY, 0),
    ],
)
def test_a_refused_uplink_is_named_and_teaches_nothing(start, module, line, reason, wait_ms):
    bench = start()
    before = bench.node.save()
    module.refusals = [line]
    with pytest.raises(NotSent) as refusal:
        bench.send(confirmed=True)
    assert (refusal.value.reason, refusal.value.wait_ms) == (reason, wait_ms)
    assert (bench.node.save(), module.sent, module.log) == (before, [], "QUIET")
    assert bench.send(confirmed=True).acknowledged


def test_it_keeps_the_duty_cycle_at_the_rate_that_adr_chose(start, module):
    bench = start(CENTRALIZED)
    module.adr_dr = 3
    bench.send(payload=bytes(10))
    with pytest.raises(NotSent) as refusal:
        bench.modem.send(1, bytes(10))
    assert refusal.value.wait_ms == 100 * regions.airtime_ms(9, 10)
    bench.now_ms += refusal.value.wait_ms
    bench.modem.send(1, bytes(10))
    assert len(module.sent) == 2


def test_a_payload_or_port_that_cannot_be_sent_never_reaches_the_module(start, module):
    bench = start()
    with pytest.raises(NotSent, match="too long"):
        bench.send(payload=bytes(243))
    with pytest.raises(ValueError, match="port"):
        bench.send(port=0)
    assert module.sent == []


def test_noise_log_lines_and_lines_in_pieces_are_harmless(start, module, monkeypatch):
    module.noise = b"\xff\x00\r\n+INFO: Input timeout\r\n\r\n+LOG:  WARN   988473 LW      tx 8\r\n\xfe"
    module.downlinks.append(Downlink(7, b"hi"))
    bench = start()
    whole = bench.port.readline
    monkeypatch.setattr(bench.port, "readline", lambda: whole(5))
    assert (bench.send().payload, module.log) == (b"hi", "QUIET")


def test_a_silent_or_refusing_module_is_an_error_that_shows_no_key(start, module):
    with pytest.raises(ModemError, match=r"^the modem refused AT\+KEY: ERROR\(-10\)$"):
        start().modem.at.ask("KEY", "APPKEY,00112233")
    module.mute = True
    with pytest.raises(ModemError, match="no answer to AT: check the wiring"):
        start(timeout_ms=50)


def test_a_failed_join_says_so(start, module):
    module.margin = lambda sent: -1
    assert not start(join=False).modem.join()


@pytest.mark.parametrize("module", ["US915"], indirect=True)
def test_in_us915_it_declares_no_channel_control(start, module):
    bench = start()
    assert bench.order(Command(1, HYBRID, channel_mask=3)).refused == frames.CHANNELS
    bench.order(Command(2, HYBRID, dr=1, power_index=6))
    sent = bench.uplinks(8)
    assert ({(uplink.sf, uplink.dbm) for uplink in sent}, len(channels(sent))) == ({(9, 18)}, 8)
    with pytest.raises(ValueError, match=r"wio_e5\.controls"):
        WioE5(bench.port, Node(Config(regions.US915)))


def test_it_runs_on_micropython(module):
    script = f"""
from node_sdk import config, node, regions
from node_sdk.adapters import wio_e5
device = node.Node(config.Config(regions.EU868, mode=2))
modem = wio_e5.WioE5(open({module.path!r}, "r+b"), device)
print(modem.join(), modem.send(1, b"\\xab").payload, device.status.mode)
try:
    modem.send(1, b"")
except wio_e5.NotSent as refusal:
    print(refusal.reason, refusal.wait_ms > 0)
"""
    module.downlinks.append(Downlink(7, b"hi"))
    assert run(micropython(), "-c", script, cwd=ROOT, timeout=60) == "True b'hi' 2\nduty cycle True\n"
    assert [(sent.payload, sent.adr, sent.link_check) for sent in module.sent] == [(b"\xab", False, True)]


@pytest.mark.parametrize("module", ["US915"], indirect=True)
def test_the_example_obeys_and_keeps_its_state(module, tmp_path):
    command = [*EXAMPLE, module.path, "--region", "us915", "--count", 5, "--interval", 0]
    module.downlinks.append(Downlink(frames.DEFAULT_PORT, Command(1, HYBRID, dr=2, power_index=9).encode()))
    run(*command, cwd=tmp_path)
    assert [sent.payload[-1] for sent in module.sent if sent.port == 1] == [0, 1, 2, 3, 4]
    assert frames.decode_uplink(module.sent[1].payload).heard_seq == 1
    module.sent.clear()
    run(*command, cwd=tmp_path)
    assert {(sent.sf, sent.dbm) for sent in module.sent} == {(8, 12)}
    assert module.adr == "ON"


def test_the_example_names_a_missing_port(tmp_path):
    done = subprocess.run([*EXAMPLE, tmp_path / "ttyNone"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "ttyNone" in done.stderr
