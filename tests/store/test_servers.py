"""The service on each kind of Redis that operators have, with TLS and passwords."""

import contextlib
import shutil
import tempfile
from pathlib import Path
from urllib.parse import unquote

import pytest
import redis

from ns_plugin.errors import InputError
from ns_plugin.store.connect import connect
from ns_plugin.store.embedded import embedded_server
from tests.support.aio import in_loop, until
from tests.support.fleet import frames, open_fleet
from tests.support.servers import RedisServer, free_port, wait_for
from tests.support.service import caught_up, play, running, send
from tests.support.tls import write_certificate

PASSWORD, QUOTED = "p@ss/word", "p%40ss%2Fword"
needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="TLS needs redis-server on PATH")


@pytest.fixture
def secure(tmp_path):
    """Starts servers that want a password, and speak TLS on `.tls_port`, also among themselves."""
    certificate, key = write_certificate(tmp_path)
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            port = free_port()
            tls = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key]
            tls += ["--tls-ca-cert-file", certificate, "--tls-auth-clients", "no", "--tls-replication", "yes"]
            server = stack.enter_context(RedisServer(*arguments, *tls, "--requirepass", PASSWORD))
            server.tls_port, server.admin = port, server.client(password=PASSWORD)
            return server

        start.query = f"ssl_ca_certs={certificate}"
        yield start


async def steer_and_resume(url, **settings):
    async with open_fleet() as fleet:
        await fleet.join()
        for _ in range(2):
            async with running(fleet.server, url, source="redis", **settings) as service:
                await play(fleet, service, 4)
                await until(lambda: frames(service) == {"received": fleet.totals().frames})
                await until(lambda: service.total("devices", status="steering") == len(fleet.devices))


@in_loop
async def test_with_no_url_state_is_kept_on_disk(tmp_path):
    await steer_and_resume(None, data_dir=tmp_path / "état du service")


@pytest.mark.parametrize("depth", [1, 150])
def test_a_data_folder_of_any_depth_is_shared_and_nothing_is_left_outside_it(tmp_path, monkeypatch, depth):
    data_dir, temporary = tmp_path / ("d" * depth), tmp_path / ("t" * depth)
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    with embedded_server(data_dir, exclusive=True) as url:
        monkeypatch.undo()
        with embedded_server(data_dir, exclusive=False) as guest:
            assert guest == url
        with redis.Redis.from_url(url) as client:
            assert client.ping()
    folder = Path(unquote(url.removeprefix("unix://"))).parent
    assert folder == data_dir or not folder.exists()
    assert not list(temporary.iterdir())


def test_two_services_cannot_share_one_folder(tmp_path):
    with (
        embedded_server(tmp_path, exclusive=True),
        pytest.raises(InputError, match="another cdlora is running"),
        embedded_server(tmp_path, exclusive=True),
    ):
        pass


@needs_redis
@in_loop
async def test_tls_and_a_password(secure):
    place = f"127.0.0.1:{secure().tls_port}/0"
    await steer_and_resume(f"rediss://:{QUOTED}@{place}?{secure.query}")
    for url, cause in [
        (f"rediss://:hunter2@{place}?{secure.query}", "refuses the password"),
        (f"rediss://:hunter2@{place}", "cannot reach"),
        (f"http://:hunter2@{place}", "not a Redis URL"),
    ]:
        with pytest.raises(InputError, match=cause) as error:
            async with connect(url, "--redis-url"):
                pass
        assert "hunter2" not in str(error.value)


@needs_redis
@in_loop
async def test_a_cluster(secure):
    buses = [free_port() for _ in range(3)]
    nodes = [
        secure("--cluster-enabled", "yes", "--tls-cluster", "yes", "--cluster-port", bus) for bus in buses
    ]
    for number, node in enumerate(nodes):
        slots = 16384 * number // 3, 16384 * (number + 1) // 3 - 1
        node.admin.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
        node.admin.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].tls_port, buses[0])
    wait_for(lambda: all(b"state:ok" in node.admin.execute_command("CLUSTER", "INFO") for node in nodes), 60)
    await steer_and_resume(
        f"rediss+cluster://:{QUOTED}@127.0.0.1:{nodes[0].tls_port}?{secure.query}", shards=4
    )
    assert all(node.admin.keys("cdlora:*:device:*") for node in nodes)


@needs_redis
@in_loop
async def test_sentinel_through_a_failover(secure, tmp_path):
    master = secure("--repl-diskless-sync-delay", "0")
    replica = secure("--replicaof", "127.0.0.1", master.tls_port, "--masterauth", PASSWORD)
    wait_for(lambda: replica.admin.info("replication")["master_link_status"] == "up", 60)
    config = tmp_path / "sentinel.conf"
    config.write_text(
        f"sentinel monitor main 127.0.0.1 {master.tls_port} 1\nsentinel auth-pass main {PASSWORD}\n"
        "sentinel down-after-milliseconds main 2000\n"
    )
    sentinel = secure(config, "--sentinel")
    wait_for(
        lambda: [r for r in sentinel.admin.sentinel_slaves("main") if r["master-link-status"] == "ok"], 60
    )
    url = f"rediss+sentinel://:{QUOTED}@127.0.0.1:{sentinel.tls_port}/main?{secure.query}&sentinel_password={QUOTED}"
    async with open_fleet() as fleet, running(fleet.server, url, source="redis", takeover_s=3) as service:
        await fleet.join()
        await play(fleet, service, 4)
        await until(lambda: len(replica.admin.keys("*:device:*")) == len(fleet.devices))
        master.stop()
        marks = await send(fleet, 3)
        await until(lambda: service.fault)
        await until(lambda: not service.fault)
        await until(lambda: frames(service) == {"received": fleet.totals().frames})
        await caught_up(service, marks)
