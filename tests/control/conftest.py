import pytest
import structlog

from tests.control.rig import Shell
from tests.support.chirpstack import ChirpStack


@pytest.fixture
def cdlora(monkeypatch):
    """The command, in this process. The log of a service that runs beside it is dropped."""
    config = structlog.get_config()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    yield Shell(monkeypatch)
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
