"""Serving the control API: its address, token and TLS, health and reflection, and its status codes."""

import asyncio
import contextlib
import hmac
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import grpc
import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc  # type: ignore[import-untyped]
from grpc_reflection.v1alpha import reflection  # type: ignore[import-untyped]

from ns_plugin.chirpstack.client import Client
from ns_plugin.control.names import NotFound
from ns_plugin.control.servicer import Control
from ns_plugin.control.snapshot import NoSnapshotYet
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.control.v1.control_pb2_grpc import add_ControlServiceServicer_to_server
from ns_plugin.errors import InputError
from ns_plugin.service.runner import Context
from ns_plugin.service.settings import Settings, is_loopback, join_address, split_address
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.textfile import read_text

log = structlog.get_logger()

SERVICE = pb.DESCRIPTOR.services_by_name["ControlService"].full_name
MIN_TOKEN_CHARS = 16
HEALTH_S = 0.25


def check_exposure(settings: Settings) -> None:
    """Refuse to serve beyond this machine without a token of `MIN_TOKEN_CHARS` or more."""
    if is_loopback(split_address(settings.control_listen)[0]):
        return
    if settings.control_token is None or len(settings.control_token.get_secret_value()) < MIN_TOKEN_CHARS:
        raise InputError(
            f"the control API on {settings.control_listen} needs a token of {MIN_TOKEN_CHARS} characters "
            "or more: set CDLORA_CONTROL_TOKEN to the output of `openssl rand -hex 24`"
        )
    if settings.control_tls_cert is None:
        log.warning("the control API's token travels in clear: set control_tls_cert and control_tls_key")


@contextlib.asynccontextmanager
async def serve(
    context: Context, fault: Callable[[], str], servicer: Control | None = None
) -> AsyncIterator[int]:
    """Yields the port. `fault` says why the service is not ready, if it is not."""
    settings = context.settings
    token = settings.control_token.get_secret_value() if settings.control_token else ""
    # By default gRPC lets a second server share the port, and half the calls would go to it.
    server = grpc.aio.server(interceptors=[_Gate(token, context.client)], options=[("grpc.so_reuseport", 0)])
    checks = health.aio.HealthServicer()
    add_ControlServiceServicer_to_server(servicer or Control(context, fault), server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection((SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME), server)
    port = _bind(server, settings)
    await _tell_health(checks, ready=False)
    await server.start()
    watch = asyncio.create_task(_watch_health(checks, fault))
    try:
        yield port
    finally:
        watch.cancel()
        await checks.enter_graceful_shutdown()
        await server.stop(1)


def _bind(server: grpc.aio.Server, settings: Settings) -> int:
    address = join_address(*split_address(settings.control_listen))
    try:
        if settings.control_tls_cert is None:
            return server.add_insecure_port(address)
        return server.add_secure_port(address, _credentials(settings))
    except RuntimeError:
        raise InputError(f"cannot listen on {address}: choose another with --control-listen") from None


def _credentials(settings: Settings) -> grpc.ServerCredentials:
    cert, key = settings.control_tls_cert, settings.control_tls_key
    if cert is None or key is None:
        raise InputError("control_tls_cert needs control_tls_key to serve: give both")
    pair = read_text(key).encode(), read_text(cert).encode()
    try:  # gRPC would only say that it cannot bind
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except ssl.SSLError:
        raise InputError(
            f"{cert} and {key} are not a certificate and its key: give both as PEM, with no passphrase"
        ) from None
    return grpc.ssl_server_credentials([pair])


async def _watch_health(checks: Any, fault: Callable[[], str]) -> None:
    told = False
    while True:
        if (ready := not fault()) != told:
            await _tell_health(checks, told := ready)
        await asyncio.sleep(HEALTH_S)


async def _tell_health(checks: Any, ready: bool) -> None:
    states = health_pb2.HealthCheckResponse
    for name in ("", SERVICE):
        await checks.set(name, states.SERVING if ready else states.NOT_SERVING)


class _Gate(grpc.aio.ServerInterceptor):
    """Asks for the token on all but health checks, and turns our exceptions into status codes."""

    def __init__(self, token: str, client: Client) -> None:
        self._expected, self._client = f"Bearer {token}".encode() if token else b"", client

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        handler, service = (
            await continuation(handler_call_details),
            handler_call_details.method.split("/")[1:2],
        )
        if handler is None or service == [health.SERVICE_NAME]:
            return handler
        given = dict(handler_call_details.invocation_metadata or ()).get("authorization", "")
        if self._expected and not hmac.compare_digest(given.encode(errors="replace"), self._expected):
            return grpc.stream_stream_rpc_method_handler(_refuse)
        if service != [SERVICE]:
            return handler

        async def unary(request: Any, context: Any) -> Any:
            async with self._statuses(context):
                return await handler.unary_unary(request, context)

        async def stream(request: Any, context: Any) -> None:
            async with (
                self._statuses(context),
                contextlib.aclosing(handler.unary_stream(request, context)) as replies,
            ):
                async for reply in replies:
                    await context.write(reply)

        return handler._replace(
            **{"unary_stream": stream} if handler.unary_stream else {"unary_unary": unary}
        )

    @contextlib.asynccontextmanager
    async def _statuses(self, context: Any) -> AsyncIterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, grpc.aio.BaseError) and not isinstance(error, grpc.aio.AioRpcError):
                raise  # the caller has gone
            await context.abort(*status_of(error, self._client))


def status_of(error: Exception, client: Client) -> tuple[grpc.StatusCode, str]:
    """What a caller is told of a method's exception. One that nobody expected is logged."""
    codes = grpc.StatusCode
    if isinstance(error, NoSnapshotYet):
        return codes.UNAVAILABLE, str(error)
    if isinstance(error, InputError):
        return codes.NOT_FOUND if isinstance(error, NotFound) else codes.INVALID_ARGUMENT, str(error)
    if isinstance(error, grpc.aio.AioRpcError):
        return codes.FAILED_PRECONDITION, client.explain(error)
    if isinstance(error, REDIS_ERRORS):
        return codes.FAILED_PRECONDITION, f"the service's Redis failed ({error}): check it"
    log.error("internal error in the control API", exc_info=error)
    return codes.INTERNAL, "the service met an internal error: see its log"


async def _refuse(_requests: Any, context: Any) -> None:
    await context.abort(
        grpc.StatusCode.UNAUTHENTICATED, "send the control token as `authorization: Bearer TOKEN`"
    )
