import pytest
from hypothesis import HealthCheck, settings

from tests.support.chirpstack import LONG_STREAMS, ChirpStack
from tests.support.servers import RedisServer

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def redis_server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def chirpstack(tmp_path):
    """A real ChirpStack of the test's own."""
    with ChirpStack(tmp_path, {"monitoring": LONG_STREAMS}) as server:
        yield server
