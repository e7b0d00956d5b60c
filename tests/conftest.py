import pytest
from hypothesis import HealthCheck, settings

from tests.support.servers import RedisServer

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def redis_server():
    with RedisServer() as server:
        yield server
