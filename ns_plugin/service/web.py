"""/metrics, /healthz and /readyz."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from ns_plugin.errors import InputError
from ns_plugin.service.settings import split_address


class _Quiet(WSGIRequestHandler):
    timeout = 30

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # a load balancer's probe hangs up, or stays silent
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def serve(address: str, registry: CollectorRegistry, fault: Callable[[], str]) -> Iterator[int]:
    """Serve in a thread, and yield the port. `fault` says why the service is not ready, if it is not."""
    metrics = make_wsgi_app(registry)

    def app(environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        path = environ["PATH_INFO"].rstrip("/")
        if path == "/metrics":
            body: Iterable[bytes] = metrics(environ, start_response)
            return body
        if path == "/readyz" and (cause := fault()):
            status, text = "503 Service Unavailable", cause
        elif path in ("/healthz", "/readyz"):
            status, text = "200 OK", "ok"
        else:
            status, text = "404 Not Found", "try /metrics, /healthz or /readyz"
        start_response(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [text.encode() + b"\n"]

    host, port = split_address(address)

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, app, Server, _Quiet)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address} ({error.strerror}): choose another with --listen"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
