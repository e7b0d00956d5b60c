import os
import re
import socket

import pytest
from hypothesis import HealthCheck, settings

from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.servers import RedisServer

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

#: Our own settings, proxies, and all that Rich and Typer take for a terminal's size and colours.
_OF_THE_SHELL = re.compile(
    r"CDLORA_.*|.*_PROXY|COLUMNS|LINES|TERMINAL_WIDTH|TTY_.*|(NO|FORCE)_COLOR|PY_COLORS|GITHUB_ACTIONS", re.I
)


@pytest.fixture
def nowhere():
    """An address on loopback that is ours, and refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(autouse=True)
def _apart(monkeypatch, tmp_path, nowhere):
    """No default may reach a real cdlora, ChirpStack or state of whoever runs the tests.

    Nor may their shell change what a command prints, or the way that a connection takes.
    """
    for name in list(filter(_OF_THE_SHELL.fullmatch, os.environ)):
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("CDLORA_CONTROL", nowhere)


@pytest.fixture
def redis_server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def chirpstack(tmp_path):
    """A real ChirpStack of the test's own."""
    with ChirpStack(tmp_path, {"monitoring": LONG_STREAMS}) as server:
        yield server
