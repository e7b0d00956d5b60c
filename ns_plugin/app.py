"""Starts the service: its connections, its shards, the HTTP server and the control API."""

import asyncio
import contextlib
from collections.abc import Callable

import grpc
import structlog
from prometheus_client import CollectorRegistry, ProcessCollector

from ns_plugin import __version__
from ns_plugin.chirpstack import version
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.entries import Source
from ns_plugin.chirpstack.grpc_source import GrpcSource
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.chirpstack.profiles import Profiles
from ns_plugin.chirpstack.redis_source import EVENT_STREAM, RedisSource
from ns_plugin.console import plot
from ns_plugin.console.site import make_console
from ns_plugin.control import server as control
from ns_plugin.control.local import LocalClient
from ns_plugin.control.servicer import Control
from ns_plugin.service import web
from ns_plugin.service.connections import open_client, open_store
from ns_plugin.service.metrics import Metrics
from ns_plugin.service.replica import Replica
from ns_plugin.service.rules import Rules
from ns_plugin.service.runner import Context
from ns_plugin.service.settings import Settings
from ns_plugin.store.connect import connect

log = structlog.get_logger()


class Service:
    """The whole service. A mistake found at the start raises `InputError`; later faults are retried."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.registry = CollectorRegistry()
        #: The ports of HTTP and of the control API, and the replica, once `started` is set.
        self.port = self.control_port = 0
        self.replica: Replica | None = None
        self.started = asyncio.Event()
        self._stopping = asyncio.Event()
        self._chirpstack_fault = ""

    @property
    def fault(self) -> str:
        """Why the service is not ready, or empty."""
        return self._chirpstack_fault or (self.replica.fault if self.replica else "starting")

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        settings = self.settings
        control.check_exposure(settings)
        async with contextlib.AsyncExitStack() as stack:
            client = await stack.enter_async_context(open_client(settings))
            if PLUGIN_ID not in await client.check():
                log.warning(
                    "ChirpStack has no cdlora plugin, so nothing is steered: see `cdlora plugin --help`"
                )
            sources = await self._sources(client, stack)
            store = await stack.enter_async_context(open_store(settings, exclusive=True))
            minor = version.minor_of(await version.schema_fields(client))
            rules = Rules(settings.options(), version.regions_of(minor))
            context = Context(settings, store, client, Profiles(client), rules, sources)
            self.replica = Replica(context)
            self.registry.register(Metrics(self.replica))
            ProcessCollector(registry=self.registry)
            await self._serve(context, stack)
            stack.callback(asyncio.create_task(self._watch_chirpstack(context)).cancel)
            log.info(
                "started",
                version=__version__,
                server=client.address,
                source=settings.source,
                port=self.port,
                control_port=self.control_port,
            )
            self.started.set()
            await self.replica.run(self._stopping)
        log.info("stopped")

    async def _serve(self, context: Context, stack: contextlib.AsyncExitStack) -> None:
        """The console and gRPC share one servicer, and so its snapshot and its lock on writes."""

        def fault() -> str:
            return self.fault

        servicer = Control(context, fault)
        stack.enter_context(servicer.snapshots.kept_fresh())
        api = stack.enter_context(LocalClient(servicer, context.client))
        console = make_console(api, self.settings.control_token)
        stack.callback(asyncio.create_task(plot.preload()).cancel)
        self.port = stack.enter_context(web.serve(self.settings.listen, self.registry, fault, console))
        self.control_port = await stack.enter_async_context(control.serve(context, fault, servicer))

    async def _sources(
        self, client: Client, stack: contextlib.AsyncExitStack
    ) -> Callable[[Callable[[str], bool]], Source]:
        url, prefix = self.settings.chirpstack_redis_url, self.settings.chirpstack_key_prefix
        if self.settings.source == "grpc" or url is None:
            return lambda wanted: GrpcSource(client, wanted, self.settings.discovery_s, self.settings.poll_s)
        redis = await stack.enter_async_context(connect(url.get_secret_value(), "--chirpstack-redis-url"))
        if not await redis.exists(prefix + EVENT_STREAM):
            log.warning(
                "no event stream yet: if devices are sending, "
                "check --chirpstack-redis-url and --chirpstack-key-prefix"
            )
        return lambda wanted: RedisSource(redis, prefix, wanted, self.settings.poll_s)

    async def _watch_chirpstack(self, context: Context) -> None:
        """Keep the profiles fresh, and notice a server that is down or a key that was revoked."""
        while True:
            await asyncio.sleep(
                min(2.0, self.settings.discovery_s) if self._chirpstack_fault else self.settings.discovery_s
            )
            try:
                await context.client.adr_algorithms()
                await context.profiles.refresh()
                fault = ""
            except grpc.aio.AioRpcError as error:
                fault = context.client.explain(error)
            if fault and fault != self._chirpstack_fault:
                log.error("ChirpStack failed", cause=fault)
            self._chirpstack_fault = fault
