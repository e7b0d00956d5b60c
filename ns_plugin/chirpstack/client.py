"""ChirpStack's gRPC API."""

import asyncio
import copy
import math
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, Literal, Self
from weakref import WeakValueDictionary

import grpc
from chirpstack_api import api
from google.protobuf.empty_pb2 import Empty

from ns_plugin.chirpstack import tags
from ns_plugin.core import Options, apply_tags
from ns_plugin.errors import InputError
from ns_plugin.textfile import read_text

TIMEOUT_S = 10.0
PAGE = 500
#: A record that was read longer ago than this is read again before it is written back.
MAX_READ_AGE_S = 2.0
MAX_READS = 3
TS004_TAG = "cdlora.allow_ts004_reset"
#: ChirpStack answers so both to a bad key and to a thing that the key may not see, or that is gone.
DENIED = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.NOT_FOUND)
_CHANNEL_OPTIONS = (
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_reconnect_backoff_ms", 5_000),
    ("grpc.keepalive_time_ms", 300_000),
    ("grpc.max_receive_message_length", -1),
)

Kind = Literal["device", "profile", "application"]
#: Asked just before a write. It raises to stop the write, or returns the seconds for which it may go ahead.
Permit = Callable[[], Awaitable[float]]


class Ts004Protected(InputError):
    """The device was not written to."""

    def __init__(self, dev_eui: str) -> None:
        super().__init__(
            f"a write to {dev_eui} would zero its TS004 v2 session counters, and it could then refuse "
            f"firmware updates: to allow that, tag its profile or application {TS004_TAG} = true"
        )


def has_ts004_v2(profile: Any) -> bool:
    return bool(profile.app_layer_params.ts004_version >= api.TS004_V200)


def _stopwatch() -> Callable[[], float]:
    """Seconds since this call. The monotonic clock alone stands still while a machine is suspended."""
    monotonic, wall = time.monotonic(), time.time()
    return lambda: max(time.monotonic() - monotonic, time.time() - wall)


def parse_server(server: str) -> tuple[str, bool]:
    """`host:port` and whether to use TLS, from an address with or without a scheme."""
    match = re.fullmatch(
        r"(?:(https?|grpcs?)://)?(\[[0-9a-f:]+\]|[\w.-]+)(?::(\d{1,5}))?(?:/#?.*)?", server.strip(), re.I
    )
    if match is None or int(match[3] or 0) > 65535:
        raise InputError("server is not an address: give ChirpStack's host:port, or https://host for TLS")
    tls = (match[1] or "").lower().endswith("s")
    return f"{match[2]}:{match[3] or (443 if tls else 8080)}", tls


class Client:
    """Use with `async with`. Calls raise `grpc.aio.AioRpcError`.

    With `use_proxy`, they go through the proxy that the environment names, if any.
    """

    def __init__(
        self,
        server: str,
        api_key: str,
        *,
        tenant_id: str = "",
        ca_cert: Path | None = None,
        tls_cert: Path | None = None,
        tls_key: Path | None = None,
        use_proxy: bool = True,
    ) -> None:
        self.address, tls = parse_server(server)
        self.tenant_id = tenant_id
        self.metadata = (("authorization", f"Bearer {api_key}"),)
        roots, key, chain = (
            read_text(path).encode() if path else None for path in (ca_cert, tls_key, tls_cert)
        )
        self._credentials = grpc.ssl_channel_credentials(roots, key, chain) if tls or roots or chain else None
        self._options = (*_CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(use_proxy)))
        self._channel = self.open_channel()
        self.tenants = api.TenantServiceStub(self._channel)
        self.applications = api.ApplicationServiceStub(self._channel)
        self.profiles = api.DeviceProfileServiceStub(self._channel)
        self.devices = api.DeviceServiceStub(self._channel)
        # Our own two edits of one record, a tag and a variable say, must not overwrite each other.
        self._editing: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        #: Profile id -> when it was last seen to have no TS004 v2.
        self._without_ts004: dict[str, float] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._channel.close(None)

    def open_channel(self) -> grpc.aio.Channel:
        """A connection of its own."""
        if self._credentials is None:
            return grpc.aio.insecure_channel(self.address, self._options)
        return grpc.aio.secure_channel(self.address, self._credentials, self._options)

    async def call(self, method: Callable[..., Any], request: Any) -> Any:
        return await method(request, metadata=self.metadata, timeout=TIMEOUT_S)

    async def pages(self, method: Callable[..., Any], request: Any) -> AsyncIterator[Any]:
        """Every item of a List call, once.

        ChirpStack orders most lists by name, and items of one name in no fixed order, so its pages can
        repeat some and skip others. If any are missing at the end, the whole list is read as one page.
        """
        seen: set[str] = set()
        request.limit = PAGE
        while True:
            page = await self.call(method, request)
            for item in page.result:
                if (
                    key := getattr(item, "dev_eui", "") or getattr(item, "gateway_id", "") or item.id
                ) not in seen:
                    seen.add(key)
                    yield item
            if request.offset + request.limit < page.total_count:
                request.offset += request.limit
            elif request.offset and len(seen) != page.total_count:
                request.offset, request.limit = 0, page.total_count + PAGE
            else:
                return

    async def adr_algorithms(self) -> dict[str, str]:
        """Id -> name. Any valid key may ask, so this also tests the key."""
        reply = await self.call(self.profiles.ListAdrAlgorithms, Empty())
        return {item.id: item.name for item in reply.result}

    async def is_gone(self, error: grpc.aio.AioRpcError) -> bool:
        """Whether `error` was about the one thing asked for. Raises if it was the key after all."""
        if error.code() not in DENIED:
            return False
        await self.adr_algorithms()
        return True

    async def tenant_ids(self) -> list[str]:
        if self.tenant_id:
            return [self.tenant_id]
        return [tenant.id async for tenant in self.pages(self.tenants.List, api.ListTenantsRequest())]

    async def list_applications(self) -> list[api.ApplicationListItem]:
        return [
            application
            for tenant_id in await self.tenant_ids()
            async for application in self.pages(
                self.applications.List, api.ListApplicationsRequest(tenant_id=tenant_id)
            )
        ]

    def list_devices(self, application_id: str) -> AsyncIterator[api.DeviceListItem]:
        request = api.ListDevicesRequest(
            application_id=application_id, order_by=api.ListDevicesRequest.DEV_EUI
        )
        return self.pages(self.devices.List, request)

    async def get(self, kind: Kind, key: str) -> Any:
        if kind == "device":
            return (await self.call(self.devices.Get, api.GetDeviceRequest(dev_eui=key))).device
        if kind == "profile":
            return (await self.call(self.profiles.Get, api.GetDeviceProfileRequest(id=key))).device_profile
        return (await self.call(self.applications.Get, api.GetApplicationRequest(id=key))).application

    async def edit(
        self,
        kind: Kind,
        key: str,
        edit: Callable[[Any], None],
        *,
        permit: Permit | None = None,
        profile_age_s: float = 0.0,
    ) -> tuple[Any, Any]:
        """Apply `edit` to the record as it is now, and write it if it changed. Returns before and after.

        Update replaces the whole record with no version check. So we read at the last moment, read again
        if we were held up, and send back the very message that we got, fields unknown to us included.
        Raises `Ts004Protected` as `check_ts004` does.
        """
        async with self._editing.setdefault(key, asyncio.Lock()):
            for _ in range(MAX_READS):
                read_age_s = _stopwatch()
                before = await self.get(kind, key)
                after = copy.deepcopy(before)
                edit(after)
                if after == before:
                    return before, after
                if kind == "device":
                    await self.check_ts004(before, profile_age_s)
                permit_age_s = _stopwatch()
                permitted_s = await permit() if permit else math.inf
                if read_age_s() < MAX_READ_AGE_S and permit_age_s() < permitted_s:
                    await self._update(kind, after)
                    return before, after
        nothing = grpc.aio.Metadata()
        raise grpc.aio.AioRpcError(grpc.StatusCode.DEADLINE_EXCEEDED, nothing, nothing, "every read was old")

    async def check_ts004(self, device: Any, profile_age_s: float = 0.0) -> None:
        """Raise `Ts004Protected` if the device's profile has TS004 v2, and no tag allows a write.

        Every Update zeroes the session counters of TS004 v2, which must rise from one firmware update to
        the next, and the API does not show them. A profile that had no TS004 v2 `profile_age_s` ago is
        not read again.
        """
        profile_id = device.device_profile_id
        if time.monotonic() - self._without_ts004.get(profile_id, -math.inf) < profile_age_s:
            return
        profile = await self.get("profile", profile_id)
        if not has_ts004_v2(profile):
            self._without_ts004[profile_id] = time.monotonic()
            return
        self._without_ts004.pop(profile_id, None)
        application = await self.get("application", device.application_id)
        merged = dict(tags.merge(record.tags for record in (application, profile, device)))
        if not apply_tags(Options(), merged)[0].allow_ts004_reset:
            raise Ts004Protected(device.dev_eui)

    async def _update(self, kind: Kind, record: Any) -> None:
        if kind == "device":
            await self.call(self.devices.Update, api.UpdateDeviceRequest(device=record))
        elif kind == "profile":
            await self.call(self.profiles.Update, api.UpdateDeviceProfileRequest(device_profile=record))
        else:
            await self.call(self.applications.Update, api.UpdateApplicationRequest(application=record))

    async def check(self) -> dict[str, str]:
        """The ADR algorithms, after making sure of the address, the key and its reach."""
        try:
            algorithms = await self.adr_algorithms()
        except grpc.aio.AioRpcError as error:
            raise InputError(self.explain(error)) from None
        try:
            await self.list_applications()
        except grpc.aio.AioRpcError as error:
            if error.code() not in (*DENIED, grpc.StatusCode.INVALID_ARGUMENT):
                raise InputError(self.explain(error)) from None
            if self.tenant_id:
                raise InputError(
                    f"the API key cannot read tenant {self.tenant_id!r}: check --tenant-id"
                ) from None
            raise InputError(
                "the API key belongs to one tenant: add --tenant-id, or use a global key"
            ) from None
        return algorithms

    def explain(self, error: grpc.aio.AioRpcError) -> str:
        """One line with the cause of a failed call, and the fix."""
        code, details = error.code(), " ".join((error.details() or "").split())
        if code in DENIED[:2]:
            return f"ChirpStack at {self.address} refuses the API key: use the token of one under API Keys"
        if code is grpc.StatusCode.DEADLINE_EXCEEDED:
            return f"ChirpStack at {self.address} did not answer in time: check --server and its load"
        # gRPC itself gives this code to an HTTP server's 400, and to a reply that it cannot read.
        if code is grpc.StatusCode.INTERNAL and not re.search("http2|rst_stream|deserializ", details, re.I):
            return (
                f"ChirpStack at {self.address} met an internal error: see its log, its database and its Redis"
            )
        if re.search("ssl|tls|handshake|certificate", details, re.I):
            return f"TLS with {self.address} failed: check that it serves TLS, and give its CA with --ca-cert"
        if code is grpc.StatusCode.UNAVAILABLE and re.search(
            "refused|resol|dns|unreachable|timed? ?out", details, re.I
        ):
            return (
                f"cannot reach ChirpStack at {self.address}: check --server, and that ChirpStack is running"
            )
        return (
            f"{self.address} does not answer as ChirpStack's gRPC API ({code.name}): "
            "give its [api] port, usually 8080, with https:// if it is behind TLS"
        )
