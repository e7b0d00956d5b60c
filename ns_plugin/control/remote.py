"""The control API from the outside, for commands."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import grpc

from ns_plugin.control.v1.control_pb2_grpc import ControlServiceStub
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings, is_loopback, join_address, split_address
from ns_plugin.textfile import read_text

#: A listing reads every stored device, which takes a while in a large fleet.
TIMEOUT_S = 300.0
_OURS = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.INTERNAL,
)


class Unreachable(InputError):
    """No service answers there."""


class Remote:
    """Calls by method name. Each failure is an `InputError`."""

    def __init__(self, settings: Settings) -> None:
        scheme, _, place = (settings.control or settings.control_listen).strip().rstrip("/").rpartition("://")
        try:
            host, port = split_address(place)
        except ValueError:
            raise InputError("--control is not an address: give host:port, or https://host:port") from None
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.address = join_address(host, port)
        self._options = [
            ("grpc.max_receive_message_length", -1),
            ("grpc.enable_http_proxy", int(not is_loopback(host))),
            ("grpc.use_local_subchannel_pool", 1),
        ]
        trusted = settings.control_ca_cert or settings.control_tls_cert
        self._credentials = None
        if trusted or scheme.lower() in ("https", "grpcs"):
            self._credentials = grpc.ssl_channel_credentials(read_text(trusted).encode() if trusted else None)
        token = settings.control_token
        self._metadata = (("authorization", f"Bearer {token.get_secret_value()}"),) if token else ()

    def call(self, method: str, request: Any, timeout: float = TIMEOUT_S) -> Any:
        with self._stub() as stub:
            return getattr(stub, method)(request, metadata=self._metadata, timeout=timeout)

    def stream(self, method: str, request: Any) -> Iterator[Any]:
        with self._stub() as stub:
            yield from getattr(stub, method)(request, metadata=self._metadata)

    @contextlib.contextmanager
    def _stub(self) -> Iterator[ControlServiceStub]:
        if self._credentials is None:
            channel = grpc.insecure_channel(self.address, self._options)
        else:
            channel = grpc.secure_channel(self.address, self._credentials, self._options)
        with channel:
            try:
                yield ControlServiceStub(channel)
            except grpc.RpcError as error:
                raise self._explain(error.code(), error.details() or "") from None

    def _explain(self, code: grpc.StatusCode, details: str) -> InputError:
        service = f"the service at {self.address}"
        if code in _OURS:
            return InputError(details)
        if code is grpc.StatusCode.UNAUTHENTICATED:
            verdict = "refuses the token" if self._metadata else "wants a token"
            return InputError(f"{service} {verdict}: set CDLORA_CONTROL_TOKEN to its control_token")
        if code is grpc.StatusCode.DEADLINE_EXCEEDED:
            return Unreachable(f"{service} did not answer in time: check --control, and its log")
        if re.search("refused|resol|dns|unreachable|timed? ?out", details, re.I):
            return Unreachable(
                f"no service at {self.address}: start `cdlora run`, or give --control HOST:PORT"
            )
        if self._credentials is not None and re.search("ssl|tls|handshake|certificate", details, re.I):
            return InputError(
                f"TLS with {self.address} failed: check that it serves TLS, that its certificate has "
                "that name, and --control-ca-cert"
            )
        return InputError(
            f"{self.address} does not answer as cdlora's control API ({code.name}): give --control "
            "the service's control_listen, with https:// if it has TLS"
        )
