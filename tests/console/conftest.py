import pytest
import structlog

from tests.console import rig


@pytest.fixture(autouse=True)
def _quick_and_quiet(monkeypatch):
    """The network stands still while a mode is set, so nothing is in flight to wait for."""
    monkeypatch.setattr("ns_plugin.control.switch.GUARD_S", 0)
    config = structlog.get_config()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    yield
    structlog.configure(**config)


@pytest.fixture
def demo():
    with rig.open_demo(devices=2) as running:
        yield running


@pytest.fixture
def visitor(demo):
    return rig.Visitor(demo.port)
