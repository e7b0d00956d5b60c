"""The stand-in's interface: an address, an API key, and a backhaul for gateways."""

import asyncio
import secrets
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import grpc
from redis.asyncio import Redis

from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.virtual.quickjs_plugin import Plugin
from ns_plugin.virtual.standin.config import ServerConfig
from ns_plugin.virtual.standin.network_server import NetworkServer
from ns_plugin.virtual.standin.reflection import reflection
from ns_plugin.virtual.standin.rpc import Method, Refusal, service


def _users_only(_: Any) -> NoReturn:
    raise Refusal(grpc.StatusCode.UNAUTHENTICATED)


class StandIn:
    """Use it with `async with`; it serves gRPC on loopback, at `server`.

    With `redis_url` it also writes ChirpStack's two global streams there, untrimmed. `plugins` are
    the sources of the ADR plugins to load: by default, ours.
    """

    def __init__(
        self,
        *,
        redis_url: str = "",
        plugins: Sequence[str] | None = None,
        port: int = 0,
        config: ServerConfig | None = None,
    ) -> None:
        self.api_key = secrets.token_urlsafe(24)
        self.redis_url = redis_url
        self.port = port
        self.minor = config.minor if config else None
        self._core = NetworkServer(
            [Plugin(text) for text in ([plugin_source()] if plugins is None else plugins)], config
        )
        #: By DevEUI. Only a firmware update raises one, and ChirpStack's API does not show them.
        self.ts004_session_counts = self._core.registry.ts004_session_counts
        self._logs = self._core.events, self._core.frames
        self._redis = Redis.from_url(redis_url) if redis_url else None
        self._saving = asyncio.Lock()
        for log in self._logs:
            log.unsaved = [] if redis_url else None

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()
        if self._redis:
            await self._redis.aclose()

    async def start(self) -> None:
        """After `stop`, this serves the same data at the same address."""
        devices, (events, frames) = self._core.registry.devices, self._logs
        internal: dict[str, Method] = {
            "StreamDeviceEvents": lambda request: events.follow(devices[request.dev_eui].dev_eui),
            "StreamDeviceFrames": lambda request: frames.follow(devices[request.dev_eui].dev_eui),
            "GetRegion": _users_only,
        }
        if not self._core.config.is_before(8):
            internal["GetVersion"] = _users_only
        services = self._core.registry.services() | {"api.InternalService": internal}
        handlers = [service(name, methods, self.api_key) for name, methods in services.items()]
        if self.minor is not None:
            handlers.append(reflection(self.minor))
        self._grpc = grpc.aio.server(handlers=handlers)
        self.port = self._grpc.add_insecure_port(f"127.0.0.1:{self.port}")
        self.server = f"127.0.0.1:{self.port}"
        await self._grpc.start()

    async def stop(self) -> None:
        await self._grpc.stop(None)

    def followed(self, dev_eui: str) -> bool:
        """Whether a client has both of the device's gRPC streams open."""
        return all(log.followed(dev_eui) for log in self._logs)

    async def exchange(self, *uplinks: Any) -> Any:
        downlink = self._core.handle(uplinks)
        if self._redis:
            async with self._saving, self._redis.pipeline(transaction=False) as pipeline:
                # As in ChirpStack, an uplink's frame is there before its event.
                for log in reversed(self._logs):
                    entries, log.unsaved = log.unsaved or [], []
                    for entry in entries:
                        pipeline.xadd(log.key, {entry.kind: entry.message.SerializeToString()}, entry.id)
                await pipeline.execute()
        return downlink
