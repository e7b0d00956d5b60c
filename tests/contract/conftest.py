"""`server` is the stand-in, as the newest release and as the oldest, and then the real ChirpStack."""

import pytest

from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.chirpstack.version import OLDEST_MINOR
from ns_plugin.virtual.standin import StandIn
from ns_plugin.virtual.standin.config import ServerConfig
from tests.support.chirpstack import LONG_STREAMS, ChirpStack

#: Answers with whatever the expression in the device variable `answer` gives.
PROBE = """
let calls = 0;
export const name = () => "Probe";
export const id = () => "probe";
export function handle(req) {
  calls += 1;
  const [dr, txPowerIndex, nbTrans] = eval(req.deviceVariables.answer);
  return { dr, txPowerIndex, nbTrans };
}
"""
PLUGINS = [plugin_source(), PROBE]


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    config = {"monitoring": LONG_STREAMS}
    with ChirpStack(tmp_path_factory.mktemp("real"), config, plugins=PLUGINS) as chirpstack:
        yield chirpstack


@pytest.fixture
def standin(redis_server):
    return lambda: StandIn(redis_url=redis_server.url, plugins=PLUGINS)


@pytest.fixture
def oldest_standin(redis_server):
    config = ServerConfig(minor=OLDEST_MINOR)
    return lambda: StandIn(redis_url=redis_server.url, plugins=PLUGINS, config=config)


@pytest.fixture
def twin(real, redis_server):
    """The stand-in for the release that `real` is."""
    return lambda: StandIn(redis_url=redis_server.url, plugins=PLUGINS, config=ServerConfig(minor=real.minor))


@pytest.fixture(params=["standin", "oldest_standin", "real"])
def server(request):
    return request.getfixturevalue(request.param)
