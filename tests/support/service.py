"""The real service beside a ChirpStack or its stand-in, in this event loop or as a process.

async with running(server, redis_server.url, source="redis") as service:
    await play(network, service, rounds=20)
    service.total("frames_total", result="received")
"""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import sys
import urllib.error
import urllib.request

import redis
from prometheus_client.parser import text_string_to_metric_families

from ns_plugin.app import Service
from ns_plugin.service.settings import Settings
from ns_plugin.store.codec import RECORDS
from tests.support.aio import until
from tests.support.servers import free_port

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["ns_plugin.cli.main", "ns_plugin.cli.run", "ns_plugin.app", __name__])


def settings_for(server, redis_url, **changes):
    """Quick timers and free ports. `server` has `.server`, `.api_key` and `.redis_url`."""
    quick = {"poll_s": 0.02, "discovery_s": 1, "census_s": 0.2, "takeover_s": 30}
    ports = {name: "127.0.0.1:0" for name in Settings.model_fields if name.endswith("listen")}
    places = {"server": server.server, "api_key": server.api_key, "redis_url": redis_url}
    if changes.get("source", "grpc") == "grpc" and hasattr(server, "needs"):
        server.needs(7)
    if changes.get("source") == "redis":
        places["chirpstack_redis_url"] = server.redis_url
    return quick | ports | places | changes


class Scraped:
    """A service as Prometheus sees it."""

    def get(self, path):
        """Status and text of a route; status 0 if nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def families(self):
        return text_string_to_metric_families(self.get("/metrics")[1])

    def samples(self, name, **labels):
        return [
            sample
            for family in self.families()
            for sample in family.samples
            if sample.name == f"cdlora_{name}" and labels.items() <= sample.labels.items()
        ]

    def total(self, name, **labels):
        """The sum of the samples of `cdlora_NAME` that have these labels."""
        return sum(sample.value for sample in self.samples(name, **labels))

    async def ready(self):
        await until(lambda: self.get("/readyz")[0] == 200)


class Running(Service, Scraped):
    @property
    def store(self):
        return self.replica.context.store

    def families(self):
        return self.registry.collect()

    async def records(self, dev_euis):
        return [await self.store.record(dev_eui) for dev_eui in dev_euis]

    async def unsent(self):
        return sum([await shard.unsent_count() for shard in self.store.shards])


@contextlib.asynccontextmanager
async def running(server, redis_url, *, ready=True, **changes):
    service = Running(Settings(**settings_for(server, redis_url, **changes)))
    task = asyncio.create_task(service.run())
    try:
        await until(
            lambda: task.result() if task.done() else not service.fault if ready else service.started.is_set()
        )
        yield service
    finally:
        service.stop()
        await task


def _cdlora(arguments, log):
    from ns_plugin.cli.main import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    sys.argv = ["cdlora", *arguments]
    main()


class Process(Scraped):
    """`cdlora run`, forked from a warm interpreter so that a start takes milliseconds. Use `with`."""

    def __init__(self, server, redis_url, log, **changes):
        self.port, self.log, self._redis_url = free_port(), log, redis_url
        self._settings = settings_for(server, redis_url, listen=f"127.0.0.1:{self.port}", **changes)

    def start(self):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self._settings.items() if value]
        self.process = _FORKS.Process(target=_cdlora, args=(["run", *flags], self.log))
        self.process.start()
        return self

    def send_signal(self, number):
        os.kill(self.process.pid, number)

    async def end(self, number=signal.SIGKILL):
        """Send a signal, and return the exit code."""
        self.send_signal(number)
        await until(lambda: self.process.exitcode is not None, every=0.005)
        return self.process.exitcode

    def __enter__(self):
        return self.start()

    def __exit__(self, failure, *_):
        self.process.kill()
        self.process.join()
        if failure and self.log.exists():
            print(self.log.read_text())

    def _stored(self, pattern):
        client = redis.Redis.from_url(self._redis_url)
        return client, list(client.scan_iter(pattern, count=1000))

    async def records(self, dev_euis):
        client, keys = self._stored("cdlora:*:device:*")
        with client:
            found = {key[-16:].decode(): raw for key, raw in zip(keys, client.mget(keys), strict=True)}
        return [RECORDS.decode(found[dev_eui]) if found.get(dev_eui) else None for dev_eui in dev_euis]

    async def unsent(self):
        client, keys = self._stored("cdlora:*:outbox")
        with client:
            return sum(map(client.hlen, keys))


async def caught_up(service, marks, *, written=True):
    """Wait until the service has applied each DevEUI's frame counter in `marks`, and has `written` all."""

    behind = {}

    async def done():
        behind.clear()
        for (dev_eui, f_cnt), record in zip(marks.items(), await service.records(marks), strict=True):
            if (at := record and record.device.session.f_cnt) != f_cnt:
                behind[dev_eui] = f"at {at}, not {f_cnt}"
        return not behind and not (written and await service.unsent())

    try:
        await until(done)
    except AssertionError:
        raise AssertionError(f"the service is stuck: {behind or 'its writes'}") from None


async def send(network, rounds=1):
    """Let each device send. Returns the last frame counter that ChirpStack heard from each."""
    marks = {}
    for _ in range(rounds):
        before = [device.delivered for device in network.devices]
        await network.round()
        for device, delivered in zip(network.devices, before, strict=True):
            if device.delivered > delivered:
                marks[device.dev_eui] = device.mac.f_cnt - 1
    return marks


async def play(network, service, rounds):
    """As on a real network, the service has dealt with an uplink long before the device's next."""
    for _ in range(rounds):
        await caught_up(service, await send(network))
