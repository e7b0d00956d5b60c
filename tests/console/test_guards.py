"""Who may see the console, whose forms it believes, and how many connections it keeps."""

import contextlib
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client import CollectorRegistry
from pydantic import SecretStr
from structlog.testing import capture_logs

from ns_plugin.console import access
from ns_plugin.console.site import make_console
from ns_plugin.service import web
from tests.console.rig import Visitor, open_service

TOKEN = "a-token-of-twenty-ch"
PAGES = ("/", "/devices", "/devices/cd00000100000001", "/channels")
OPEN = ("/metrics", "/healthz", "/readyz")


def test_without_a_token_only_a_loopback_name_is_answered(visitor):
    for host in ("localhost", "LOCALHOST:9877", "127.0.0.1:1", "[::1]:9877"):
        assert visitor.get("/", {"Host": host}).status == 200
    names = ("cdlora.example", "127.0.0.1.example", "localhost.example:80", "a@localhost", "0.0.0.0", "", "[")
    proxied = [{name: "192.0.2.1"} for name in ("X-Forwarded-For", "Forwarded", "X-Real-IP")]
    for headers in (*({"Host": name} for name in names), *proxied):
        for path in PAGES:
            reply = visitor.get(path, headers)
            assert reply.status == 403 and "only on loopback" in reply.text
        assert [visitor.get(path, headers).status for path in (*OPEN, "/other")] == [200, 200, 200, 404]


@pytest.mark.parametrize(
    ("token", "peer", "status"),
    [
        (None, "192.0.2.1", 403),
        (None, "::ffff:192.0.2.1", 403),
        ("short", "192.0.2.1", 403),
        ("short", "::ffff:127.0.0.1", 303),
        (TOKEN, "192.0.2.1", 303),
    ],
)
def test_another_machine_needs_a_long_token_whatever_host_it_names(token, peer, status):
    """No socket is opened: the peer's address is handed to the application."""
    client = make_console(None, token and SecretStr(token)).test_client()
    for path in PAGES:
        reply = client.get(path, headers={"Host": "localhost"}, environ_base={"REMOTE_ADDR": peer})
        assert reply.status_code == status


def test_a_token_is_asked_for_even_on_loopback(redis_server, monkeypatch):
    with open_service(redis_server, control_token=TOKEN) as port, capture_logs() as logs:
        visitor = Visitor(port)
        assert [visitor.get(path).status for path in OPEN] == [200] * 3
        for path in PAGES:
            assert visitor.get(path).headers["Location"].startswith("/sign-in")
        form = visitor.get("/sign-in").hidden_fields()
        assert visitor.send("POST", "/pause", form).headers["Location"] == "/sign-in"
        assert visitor.send("POST", "/sign-in", {"token": TOKEN}).status == 403
        for wrong in ("", TOKEN[:-1], TOKEN + "é"):
            reply = visitor.sign_in(wrong)
            assert (
                reply.status == 403 and "not the control token" in reply.text and TOKEN[:-1] not in reply.text
            )

        before = visitor.cookie
        reply = visitor.sign_in(
            f" {TOKEN}\n", visitor.get("/devices?sort=ee&search=a%20b").headers["Location"]
        )
        assert reply.headers["Location"] == "/devices?sort=ee&search=a%20b"
        assert re.search("HttpOnly.*SameSite=Lax", reply.headers["Set-Cookie"])
        assert visitor.get("/", {"Host": "cdlora.example"}).status == 200
        assert visitor.get("/", {"Cookie": before}).status == 303
        for elsewhere in (
            "//cdlora.example",
            "https://cdlora.example",
            "/%5Ccdlora.example",
            "/devices%0D%0Aa:b",
        ):
            assert visitor.get(f"/sign-in?next={elsewhere}").headers["Location"] == "/"

        visitor.preview("/sign-out")
        assert visitor.get("/").status == 303
        monkeypatch.setattr(access, "SESSION_S", 0)
        assert visitor.sign_in(TOKEN).headers["Location"] == "/" and visitor.get("/").status == 303
    assert logs and TOKEN[:-1] not in str(logs)


def test_sessions_are_bounded():
    guard = access.Guard(TOKEN)
    first, *rest = [guard.sign_in(TOKEN) for _ in range(access.MAX_SESSIONS + 1)]
    assert not guard.admits(first) and all(map(guard.admits, rest))


def test_a_change_needs_a_post_from_our_own_page_after_its_dry_run(demo, visitor):
    dev_eui, stranger = demo.euis[2], Visitor(demo.port)
    forms = {
        "/pause": visitor.preview("/pause").hidden_fields(),
        "/mode": visitor.preview("/mode", mode="observe", device=dev_eui).hidden_fields(),
    }
    for path, form in forms.items():
        query = "&".join(f"{name}={value}" for name, value in form.items())
        assert visitor.get(f"{path}?{query}").status == 405
        assert visitor.send("POST", f"{path}?{query}").status == 403
        for csrf in ("", "é", stranger.get("/").hidden_fields()["csrf"]):
            assert visitor.send("POST", path, form | {"csrf": csrf}).status == 403
        for headers in (
            {"Origin": "http://cdlora.example"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site"},
            {"Cookie": ""},
        ):
            reply = visitor.send("POST", path, form, headers)
            assert reply.status == 403 and "Set-Cookie" not in reply.headers
        assert "Would change" in visitor.send("POST", path, form | {"previewed": "yes"}).text
    assert "dry run" in visitor.send("POST", "/mode", forms["/mode"] | {"mode": "hybrid"}).text
    assert not demo.paused() and not demo.tags(dev_eui)

    for path, form in forms.items():
        assert visitor.send("POST", path, form, {"Origin": demo.url}).status == 303
    assert demo.paused() and demo.tags(dev_eui)["cdlora.mode"] == "observe"
    visitor.change("/resume")
    assert not demo.paused()


def test_every_page_has_the_policy_and_asks_nothing_of_another_host(demo, visitor):
    demo.play(2)
    for path in (*PAGES, "/other", "/devices?sort=<b>", "/console.css"):
        reply = visitor.get(path)
        policy = reply.headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'") and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy and reply.headers["X-Content-Type-Options"] == "nosniff"
        assert not re.search(r'(href|src|action)="(?![/#](?!/))|<style| style=|<script|@import', reply.text)


@contextlib.contextmanager
def server(console=None):
    with web.serve("127.0.0.1:0", CollectorRegistry(), lambda: "", console) as port:
        yield port


def test_silent_connections_are_dropped_and_keep_nobody_out(monkeypatch):
    monkeypatch.setattr(web, "MAX_CONNECTIONS", 5)
    with server() as port, contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_connection(("127.0.0.1", port), 60)) for _ in range(20)]
        assert Visitor(port).get("/metrics").status == 200
        assert [connection.recv(1) for connection in held[:15]] == [b""] * 15
        monkeypatch.setattr(web, "IDLE_S", 0)
        assert [connection.recv(1) for connection in held[15:]] == [b""] * 5


def test_probes_are_answered_while_every_page_hangs(monkeypatch):
    monkeypatch.setattr(web, "CONSOLE_THREADS", 3)
    entered, release = threading.Semaphore(0), threading.Event()

    def console(_, start_response):
        entered.release()
        release.wait(60)
        start_response("200 OK", [])
        return [b"page"]

    with server(console) as port, ThreadPoolExecutor(3) as pool:
        pages = [pool.submit(Visitor(port).get, "/") for _ in range(3)]
        assert all(entered.acquire(timeout=60) for _ in pages)
        assert [Visitor(port).get(path).status for path in ("/", *OPEN)] == [503, 200, 200, 200]
        release.set()
        assert [page.result().text for page in pages] == ["page"] * 3


def test_a_large_request_is_refused_and_head_has_no_body():
    with server() as port:
        assert Visitor(port).send("POST", "/mode", headers={"Content-Length": "1000000"}).status == 413
        with socket.create_connection(("127.0.0.1", port), 60) as probe:
            probe.sendall(b"HEAD /healthz/ HTTP/1.0\r\n\r\n")
            reply = probe.makefile("rb").read()
        assert reply.startswith(b"HTTP/1.0 200") and reply.endswith(b"\r\n\r\n")
