"""`cdlora demo`, as a newcomer runs it."""

import contextlib
import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.support.cli import refusal
from tests.support.servers import wait_for

COMMAND = [sys.executable, "-m", "ns_plugin", "demo"]


def environment(tmp_path, **more):
    return os.environ | {"TMPDIR": str(tmp_path)} | more


def processes_in(folder):
    """The embedded Redis runs in its data folder."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with contextlib.suppress(OSError):
            found += [link.parent.name] * os.readlink(link).startswith(str(folder))
    return found


def test_json_has_the_promised_keys_and_the_shells_settings_are_not_read(tmp_path, nowhere):
    settings = {"CDLORA_REDIS_URL": f"redis://{nowhere}", "CDLORA_MODE": "nonsense"}
    proxies = {"grpc_proxy": f"http://{nowhere}", "no_proxy": "", "no_grpc_proxy": ""}
    done = subprocess.run(
        [*COMMAND, "--json", "--rounds", "20", "--devices", "4"],
        capture_output=True,
        env=environment(tmp_path, **settings, **proxies),
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["modes"] == {"observe": 4, "centralized": 4, "hybrid": 4, "distributed": 4}
    assert result["uplinks"] == 3 * 4 * 20 == 3 * result["stock"]["uplinks"]
    assert 0 < result["link_adr_ans"] <= result["link_adr_req"]
    assert 0.8 < result["pdr"] <= 1
    assert 0 < result["ee_bits_per_mj"] < 30
    assert b"\x1b" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_ctrl_c_at_a_terminal_shows_the_comparison_and_leaves_nothing(tmp_path):
    ours, theirs = pty.openpty()
    # As from a shell: in a session of its own on this terminal, and with SIGINT not ignored.
    launch = (
        "import os, signal, sys; os.login_tty(0); signal.signal(signal.SIGINT, signal.SIG_DFL); "
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    demo = subprocess.Popen(
        [sys.executable, "-c", launch, *COMMAND, "--seconds", "200", "--devices", "2"],
        stdin=theirs,
        env=environment(tmp_path, TERM="xterm", COLUMNS="80", NO_COLOR="1"),
    )
    os.close(theirs)
    try:
        screen = b""
        while b"LinkADRReq to" not in screen:
            screen += os.read(ours, 65536)
        wait_for(lambda: processes_in(tmp_path) or sys.platform != "linux")
        url = re.search(rb"http://\S+/metrics", screen)[0].decode()
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            assert b"cdlora_frames_total{" in reply.read()
        os.write(ours, b"\x03")
        with contextlib.suppress(OSError):
            while more := os.read(ours, 65536):
                screen += more
        assert demo.wait() == 128 + signal.SIGINT
    finally:
        demo.terminate()
        demo.wait()
        os.close(ours)
    closing = screen.decode().rpartition("uplinks from each device")[2]
    assert all(row in closing for row in ("stock ADR", "centralized", "hybrid", "distributed"))
    assert b"Traceback" not in screen
    assert not list(tmp_path.iterdir())
    assert not processes_in(tmp_path)


def test_a_port_that_is_taken_gets_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = subprocess.run(
            [*COMMAND, "--devices", "1", "--listen", address],
            capture_output=True,
            text=True,
            env=environment(tmp_path),
        )
    assert done.returncode == 2
    assert re.fullmatch(rf"cdlora: cannot listen on {address} .*--listen\n", done.stderr)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "flag",
    [
        "--seconds=0",
        "--seconds=nan",
        "--rounds=0",
        "--devices=0",
        "--devices=9999",
        "--seed=-1",
        "--listen=80",
    ],
)
def test_a_wrong_flag_is_named(flag):
    assert refusal("demo", flag).startswith("cdlora: " + flag.partition("=")[0])


def test_open_prints_the_link_first_opens_it_and_keeps_running(tmp_path):
    opened, browser = tmp_path / "opened", tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > "{opened}"\n')
    browser.chmod(0o755)
    with subprocess.Popen(
        [*COMMAND, "--open", "--json", "--rounds", "2", "--devices", "1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(tmp_path, BROWSER=str(browser)),
    ) as demo:
        try:
            url = re.fullmatch(r"Console: (http://127.0.0.1:\d+/)\n", demo.stderr.readline())[1]
            assert json.loads(demo.stdout.readline())["rounds"] == 2
            wait_for(lambda: opened.exists() and opened.read_text() == url + "\n")
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
                assert b"4 devices in 4 applications" in reply.read()
        finally:
            demo.terminate()
        assert demo.wait() == 128 + signal.SIGTERM
