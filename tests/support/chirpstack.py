"""A real ChirpStack on loopback, with its own Redis and MQTT broker, for EU868 and US915.

    with ChirpStack(tmp_path) as chirpstack:  # skips the test, with the reason, where none can run
        chirpstack.server, chirpstack.api_key, chirpstack.redis_url

The binary is named by CHIRPSTACK_BIN or found on PATH. A PostgreSQL build gets a server of its own.
Without a binary, Docker runs the official image.
"""

import asyncio
import contextlib
import functools
import json
import os
import re
import secrets
import shutil
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import redis
from chirpstack_api import api

from ns_plugin.chirpstack import version
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.virtual.mqtt import MqttBackhaul
from ns_plugin.virtual.plans import PLANS
from tests.support.postgres import dsn, postgres, query
from tests.support.servers import RedisServer, free_port, listening, wait_for
from tests.support.tls import TlsProxy

IMAGE = "chirpstack/chirpstack:4.19.0"
#: The `[monitoring]` settings with which the Redis streams are long enough to follow.
LONG_STREAMS = {"device_event_log_max_history": 100_000, "device_frame_log_max_history": 100_000}
#: The binaries that were found to need PostgreSQL. An old one takes 30 s to say so.
_postgres_builds = set()


def _toml(value):
    """A TOML value on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


def _merged(base, changes):
    both = {key for key in changes if isinstance(base.get(key), dict)}
    return base | changes | {key: _merged(base[key], changes[key]) for key in both}


def _region(plan, broker, changes):
    """The settings of ChirpStack's stock file for this plan."""
    network = {
        "installation_margin": 10,
        "rx1_delay": 1,
        "downlink_tx_power": -1,
        "max_dr": plan.region.max_dr,
    }
    if plan.region.fixed_plan:
        network |= {"rx2_dr": 8, "rx2_frequency": 923_300_000, "enabled_uplink_channels": [*range(8), 64]}
    else:
        extra = [{"frequency": hz, "min_dr": 0, "max_dr": 5} for hz in plan.extra_channels_hz]
        network |= {"rx2_dr": 0, "rx2_frequency": 869_525_000, "extra_channels": extra}
    mqtt = {"topic_prefix": plan.config_id, "server": broker, "share_name": "chirpstack"}
    return {
        "id": plan.config_id,
        "common_name": plan.region.name,
        "gateway": {"backend": {"enabled": "mqtt", "mqtt": mqtt}},
        "network": network | changes,
    }


@contextlib.contextmanager
def _process(command, log):
    with log.open("a") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            yield process
        finally:
            process.kill()


def _docker_command(stack, folder):
    """How to run the official image, which needs PostgreSQL, and the settings that point it there."""
    try:
        from testcontainers.community.postgres import PostgresContainer
        from testcontainers.core.docker_client import DockerClient

        DockerClient().client.ping()
    except Exception as error:
        pytest.skip(f"no ChirpStack: CHIRPSTACK_BIN is unset, none is on PATH, and Docker says: {error}")
    database = stack.enter_context(PostgresContainer("postgres:16-alpine", driver=None))
    database.exec(["psql", "-U", database.username, database.dbname, "-c", "create extension pg_trgm"])
    name = f"cdlora-test-{secrets.token_hex(6)}"
    run = ["docker", "run", "--rm", "--name", name, "--network", "host", "--user", str(os.getuid())]
    settings = {"postgresql": {"dsn": database.get_connection_url() + "?sslmode=disable"}}
    return [*run, "--volume", f"{folder}:{folder}", IMAGE], ["docker", "rm", "--force", name], settings


class ChirpStack:
    """`config` is merged into chirpstack.toml, table by table, and `region` into each `[regions.network]`.

    `plugins` are the sources of the ADR plugins to load: by default, ours.
    """

    def __init__(self, folder, config=None, *, region=None, plugins=None):
        self.folder = folder / "chirpstack"
        self.config, self.region = config or {}, region or {}
        self.plans = list(PLANS.values())
        self.plugins = [plugin_source()] if plugins is None else plugins
        self.port, self.mqtt_port, self._postgres_port = free_port(), free_port(), free_port()
        self.server = f"127.0.0.1:{self.port}"
        self._secret = secrets.token_hex(16)
        self._running = contextlib.ExitStack()

    def __enter__(self):
        (self.folder / "config").mkdir(parents=True)
        with contextlib.ExitStack() as stack:
            self._find_server(stack)
            self._start_broker(stack)
            self.redis_url = stack.enter_context(RedisServer()).url
            self._write_config()
            self.api_key = self._create_key(stack)
            stack.callback(self.stop)
            self.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self):
        self._write_config()
        process = self._running.enter_context(_process(self._command, self.folder / "chirpstack.log"))
        self.process = process
        if self._remove:
            self._running.callback(subprocess.run, self._remove, capture_output=True)
        subscribed = self._subscriptions() + len(self.plans)

        def ready():
            assert process.poll() is None, f"ChirpStack exited:\n{self.log()}"
            return listening(self.port) and self._subscriptions() >= subscribed

        wait_for(ready, 120)

    def stop(self):
        """Kill ChirpStack alone. Its database, Redis and the broker stay."""
        self._running.close()

    def restart(self):
        """Stop and start on the same address, taking up changes to `config`, `region` and `plugins`."""
        self.stop()
        self.start()

    def log(self):
        return (self.folder / "chirpstack.log").read_text()

    @functools.cached_property
    def minor(self):
        """N of the oldest release 4.N that this one can be."""

        async def ask():
            async with Client(self.server, self.api_key, use_proxy=False) as client:
                return version.minor_of(await version.schema_fields(client))

        with ThreadPoolExecutor() as pool:
            return pool.submit(asyncio.run, ask()).result()

    @property
    def has_postgres(self):
        return not (self.folder / "db.sqlite").exists()

    def needs(self, minor):
        if self.minor < minor:
            pytest.skip(f"needs ChirpStack 4.{minor}")

    def sql(self, statement):
        """Run a statement on its database, for what the API neither shows nor sets. Returns one value."""
        if self._remove:
            pytest.skip("the database of a ChirpStack in Docker is out of reach")
        if self.has_postgres:
            return query(self._postgres_port, statement)
        with contextlib.closing(sqlite3.connect(self.folder / "db.sqlite")) as database, database:
            return str((database.execute(statement).fetchone() or [""])[0])

    def backhaul(self, plan, **timing):
        """A gateway's link to this server, for `async with`."""
        return MqttBackhaul("127.0.0.1", self.mqtt_port, plan, **timing)

    def redis(self):
        return redis.Redis.from_url(self.redis_url)

    def tls(self):
        """A TLS proxy before the API, with `.address` and `.ca_cert`. It stops with this server."""
        return self._stack.enter_context(TlsProxy(self.port, self.folder))

    def tenant_key(self, tenant_id, read_only=False):
        """An API key limited to one tenant."""
        key = api.ApiKey(name="tenant", tenant_id=tenant_id, is_read_only=read_only)
        return self._as_admin("CreateApiKey", api.CreateApiKeyRequest(api_key=key)).token

    def revoke_keys(self, tenant_id):
        for key in self._as_admin(
            "ListApiKeys", api.ListApiKeysRequest(tenant_id=tenant_id, limit=99)
        ).result:
            self._as_admin("DeleteApiKey", api.DeleteApiKeyRequest(id=key.id))

    def _as_admin(self, method, request):
        """Only a user can manage keys: a new server's `admin` does."""
        with grpc.insecure_channel(self.server) as channel:
            internal = api.InternalServiceStub(channel)
            session = internal.Login(api.LoginRequest(email="admin", password="admin")).jwt
            return getattr(internal, method)(request, metadata=[("authorization", f"Bearer {session}")])

    def _find_server(self, stack):
        binary = os.environ.get("CHIRPSTACK_BIN") or shutil.which("chirpstack")
        if binary:
            pragmas = ["busy_timeout = 30000", "foreign_keys = ON", "journal_mode = WAL", "synchronous = OFF"]
            sqlite = {
                "path": f"sqlite://{self.folder}/db.sqlite",
                "pragmas": pragmas,
                "max_open_connections": 1,
            }
            # Each build reads its own section, and ignores the other.
            self._database = {"sqlite": sqlite, "postgresql": {"dsn": dsn(self._postgres_port)}}
            command, self._remove = [binary], None
        else:
            command, self._remove, self._database = _docker_command(stack, self.folder)
        self._command = [*command, "--config", str(self.folder / "config")]

    def _create_key(self, stack):
        """Nothing tells the two builds apart but that one fails here for want of PostgreSQL."""
        command, made = [*self._command, "create-api-key", "--name", "tests"], None
        if command[0] not in _postgres_builds:
            made = subprocess.run(command, capture_output=True, text=True)
        if made is None or (made.returncode and not self._remove and self.has_postgres):
            _postgres_builds.add(command[0])
            stack.enter_context(postgres(self._postgres_port))
            made = subprocess.run(command, capture_output=True, text=True)
        assert made.returncode == 0, f"ChirpStack failed: {made.stdout}{made.stderr}"
        return re.search(r"token: (\S+)", made.stdout)[1]

    def _start_broker(self, stack):
        mosquitto = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if not mosquitto:
            pytest.skip("no MQTT broker for ChirpStack: install mosquitto")
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"listener {self.mqtt_port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            "log_type error\nlog_type subscribe\n"
        )
        stack.enter_context(_process([mosquitto, "-c", config], self.folder / "mosquitto.log"))
        wait_for(lambda: listening(self.mqtt_port), 60)

    def _subscriptions(self):
        """How often a region has subscribed to its gateways. Uplinks sent before that are lost."""
        return (self.folder / "mosquitto.log").read_text().count("/gateway/+/event/+")

    def _write_config(self):
        broker = f"tcp://127.0.0.1:{self.mqtt_port}"
        plugins = [self.folder / f"plugin{number}.js" for number in range(len(self.plugins))]
        for path, source in zip(plugins, self.plugins, strict=True):
            path.write_text(source)
        settings = self._database | {
            "logging": {"level": "warn"},
            "redis": {"servers": [self.redis_url]},
            "api": {"bind": self.server, "secret": self._secret},
            "network": {
                "enabled_regions": [plan.config_id for plan in self.plans],
                "adr_plugins": list(map(str, plugins)),
                "deduplication_delay": "20ms",
                "get_downlink_data_delay": "1ms",
            },
            "integration": {"enabled": ["mqtt"], "mqtt": {"server": broker, "json": True}},
            "regions": [_region(plan, broker, self.region) for plan in self.plans],
        }
        lines = (f"{key} = {_toml(value)}\n" for key, value in _merged(settings, self.config).items())
        (self.folder / "config" / "chirpstack.toml").write_text("".join(lines))
