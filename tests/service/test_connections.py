"""The way to ChirpStack and to Redis, and what is said when it fails."""

import grpc
import pytest

from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.service.connections import open_client
from ns_plugin.service.settings import Settings
from ns_plugin.virtual.standin import StandIn
from tests.support.aio import in_loop
from tests.support.cli import refusal


@in_loop
async def test_a_chirpstack_on_loopback_is_not_sought_through_the_shells_proxy(monkeypatch, nowhere):
    monkeypatch.setenv("https_proxy", f"http://{nowhere}")
    async with StandIn() as server:
        settings = Settings(server=server.server, api_key=server.api_key)
        async with open_client(settings) as client:
            assert PLUGIN_ID in await client.check()


@pytest.mark.parametrize(
    ("details", "fix"),
    [
        ("SSL connection has been closed", "its database"),
        ("Received http2 header with status: 400", "[api] port"),
    ],
)
@in_loop
async def test_a_chirpstack_without_its_database_is_told_from_a_wrong_port(nowhere, details, fix):
    error = grpc.aio.AioRpcError(grpc.StatusCode.INTERNAL, grpc.aio.Metadata(), grpc.aio.Metadata(), details)
    async with open_client(Settings(server=nowhere, api_key="key")) as client:
        assert fix in client.explain(error)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://{place}?password=hush@hush", "percent-encode"),
        ("redis://{place}#hush@{place}", "percent-encode"),
        ("redis://{place}/hush@{place}", "percent-encode"),
        ("redis://{place}/db1", "not a Redis URL"),
        ("redis+sentinel://{place}/master/db1", "not a Redis URL"),
        ("redis://{place}/99", "database number"),
        ("redis://{place}/0?password=hush%40hush", "refuses the password"),
    ],
)
def test_a_redis_url_is_neither_misread_nor_shown(redis_server, tmp_path, url, cause):
    url = url.format(place=f"127.0.0.1:{redis_server.port}")
    said = refusal("export", tmp_path / "file", "--redis-url", url)
    assert cause in said and "hush" not in said


def test_a_backup_that_cannot_be_written_is_not_blamed_on_redis(redis_server, tmp_path):
    assert "cannot write" in refusal("export", tmp_path / ("x" * 300), "--redis-url", redis_server.url)
