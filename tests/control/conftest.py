import os
import socket

import pytest
import structlog

from tests.control.rig import Shell
from tests.support.chirpstack import ChirpStack


@pytest.fixture
def nowhere():
    """An address on loopback that is ours, and refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(autouse=True)
def _apart(monkeypatch, tmp_path, nowhere):
    """No default may reach a real cdlora, ChirpStack or state of whoever runs the tests."""
    for name in [name for name in os.environ if name.upper().startswith("CDLORA_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("CDLORA_CONTROL", nowhere)


@pytest.fixture
def cdlora(capsys, monkeypatch):
    """The command, in this process. The log of a service that runs beside it is dropped."""
    config = structlog.get_config()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    yield Shell(capsys, monkeypatch)
    structlog.configure(**config)


@pytest.fixture
def chirpstack(tmp_path):
    with ChirpStack(tmp_path) as server:
        yield server


@pytest.fixture(autouse=True)
def _no_waits(monkeypatch):
    """These tests let the service catch up before each step, so nothing is in flight to wait for."""
    monkeypatch.setattr("ns_plugin.control.switch.GUARD_S", 0)
    monkeypatch.setattr("ns_plugin.service.runner.REQUEST_POLL_S", 0.05)
