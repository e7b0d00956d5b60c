"""The HTTP server: /metrics, /healthz and /readyz, and on every other path the console."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app
from waitress import wasyncore
from waitress.server import create_server

from ns_plugin.errors import InputError
from ns_plugin.service.settings import split_address

#: One more connection than this closes the one that has been idle longest.
MAX_CONNECTIONS = 128
#: A connection is closed after this long without a byte, unless it waits for us.
IDLE_S = 30.0
MAX_REQUEST_BYTES = 64 * 1024
#: The console never gets the spare threads, so probes and scrapes do not wait for it.
CONSOLE_THREADS, SPARE_THREADS = 24, 4


@contextlib.contextmanager
def serve(
    address: str,
    registry: CollectorRegistry,
    fault: Callable[[], str],
    console: WSGIApplication | None = None,
) -> Iterator[int]:
    """Serve in threads, and yield the port. `fault` says why the service is not ready, if it is not."""
    listener = _listen(address)
    logging.getLogger("waitress").setLevel(logging.ERROR)  # It would warn of each request that queues.
    sockets: dict[int, Any] = {}
    server: Any = create_server(
        _routes(registry, fault, console),
        sockets,
        sockets=[listener],
        threads=CONSOLE_THREADS + SPARE_THREADS,
        connection_limit=2 * MAX_CONNECTIONS,
        max_request_header_size=MAX_REQUEST_BYTES,
        max_request_body_size=MAX_REQUEST_BYTES,
        clear_untrusted_proxy_headers=False,  # The console's guard must see them.
        log_socket_errors=False,
        ident="cdlora",
    )
    stopping, closed = threading.Event(), threading.Event()

    def run() -> None:
        try:
            while not stopping.is_set():
                wasyncore.loop(timeout=0.2, use_poll=True, map=sockets, count=1)
                _close_idle(list(server.active_channels.values()))
        finally:
            for connection in list(server.active_channels.values()):
                connection.handle_close()
            listener.close()
            closed.set()
            server.task_dispatcher.shutdown()
            server.close()

    threading.Thread(target=run, name="http", daemon=True).start()
    try:
        yield listener.getsockname()[1]
    finally:
        stopping.set()
        closed.wait()


def _listen(address: str) -> socket.socket:
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
        return socket.create_server((host, port), family=family, dualstack_ipv6=both)
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0]
        raise InputError(f"cannot listen on {address} ({cause}): choose another with --listen") from None


def _close_idle(connections: list[Any]) -> None:
    """At its limit waitress stops accepting, so silent clients could keep Prometheus out. We make room."""
    idle = [each for each in connections if not each.requests or each.total_outbufs_len]
    idle.sort(key=lambda each: each.last_activity)
    surplus, cutoff = len(connections) - MAX_CONNECTIONS, time.time() - IDLE_S
    for number, connection in enumerate(idle):
        if number < surplus or connection.last_activity < cutoff:
            connection.handle_close()


def _routes(
    registry: CollectorRegistry, fault: Callable[[], str], console: WSGIApplication | None
) -> WSGIApplication:
    metrics, places = make_wsgi_app(registry), threading.Semaphore(CONSOLE_THREADS)

    def route(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"].rstrip("/")
        if path == "/metrics":
            body: Iterable[bytes] = metrics(environ, start_response)
            return body
        if path == "/readyz" and (cause := fault()):
            status, text = "503 Service Unavailable", cause
        elif path in ("/healthz", "/readyz"):
            status, text = "200 OK", "ok"
        elif console is None:
            status, text = "404 Not Found", "try /metrics, /healthz or /readyz"
        elif places.acquire(blocking=False):
            try:
                return console(environ, start_response)
            finally:
                places.release()
        else:
            status, text = "503 Service Unavailable", "the console is busy: try again in a moment"
        start_response(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [text.encode() + b"\n"]

    def app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        body = route(environ, start_response)
        return [] if environ["REQUEST_METHOD"] == "HEAD" and isinstance(body, list) else body

    return app
