"""Who may see the console, and whose forms it believes. See docs/operate/console.md."""

import hmac
import re
import secrets
import threading
import time

import flask
import structlog
from flask import g, request
from flask.typing import ResponseReturnValue

from ns_plugin.console.rendering import render
from ns_plugin.control.server import MIN_TOKEN_CHARS
from ns_plugin.service.settings import is_loopback

log = structlog.get_logger()
routes = flask.Blueprint("access", __name__)

SESSION_S = 12 * 3600
#: One more sign-in than this ends the oldest.
MAX_SESSIONS = 256
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP", "Via")


class Guard:
    """Each browser holds a random id in a cookie. Its forms carry a signature of that id."""

    def __init__(self, token: str) -> None:
        self._token, self._key = token, secrets.token_bytes(32)
        self.needs_sign_in = bool(token)
        self.loopback_only = len(token) < MIN_TOKEN_CHARS
        #: The ids that have signed in, oldest first, and until when.
        self._sessions: dict[str, float] = {}
        self._lock = threading.Lock()

    def signature(self, *parts: str) -> str:
        return hmac.new(self._key, repr(parts).encode(), "sha256").hexdigest()

    def sign_in(self, token: str) -> str | None:
        """A new id, so that one planted beforehand is of no use. None if the token is wrong."""
        if not same(token, self._token):
            return None
        with self._lock:
            if len(self._sessions) >= MAX_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
            self._sessions[browser := secrets.token_hex(32)] = time.time() + SESSION_S
        return browser

    def sign_out(self, browser: str) -> None:
        with self._lock:
            self._sessions.pop(browser, None)

    def admits(self, browser: str) -> bool:
        return not self.needs_sign_in or time.time() < self._sessions.get(browser, 0.0)


def guard() -> Guard:
    found: Guard = flask.current_app.extensions["guard"]
    return found


def same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def _is_local() -> bool:
    """From this machine, to a name of this machine, and not passed on by a proxy.

    The name matters: a page from elsewhere can have its own name resolve to 127.0.0.1.
    """
    host = re.fullmatch(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]+))(?::\d+)?", request.headers.get("Host", ""))
    return (
        is_loopback((request.remote_addr or "").removeprefix("::ffff:"))
        and host is not None
        and is_loopback(host[1] or host[2])
        and not any(name in request.headers for name in _PROXY_HEADERS)
    )


def _is_cross_site() -> bool:
    """Browsers send `Sec-Fetch-Site` only over TLS and on loopback, and `Origin` with any POST."""
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        return site not in ("same-origin", "none")
    if (origin := request.headers.get("Origin")) is None:
        return False
    hosts = (request.headers.get(name, "") for name in ("Host", "X-Forwarded-Host"))
    return origin.partition("://")[2].lower() not in [host.lower() for host in hosts if host]


def _over_tls() -> bool:
    return request.headers.get("X-Forwarded-Proto") == "https"


def _cookie_name() -> str:
    """A browser shares cookies between the ports of a host, where another service may run."""
    return f"cdlora_{request.environ['SERVER_PORT']}"


@routes.before_app_request
def _check() -> ResponseReturnValue | None:
    if guard().loopback_only and not _is_local():
        refusal = (
            "the console answers only on loopback, as localhost or 127.0.0.1. To reach it from elsewhere, "
            f"give the service a control token of {MIN_TOKEN_CHARS} characters or more.\n"
            "/metrics, /healthz and /readyz are open.\n"
        )
        return flask.Response(refusal, 403 if request.endpoint else 404, mimetype="text/plain")
    if request.endpoint in (None, "style", "icon"):
        return None
    cookie = request.cookies.get(_cookie_name(), "")
    g.browser = cookie if re.fullmatch("[0-9a-f]{64}", cookie) else secrets.token_hex(32)
    g.csrf, g.admitted = guard().signature(g.browser), guard().admits(g.browser)
    g.signed_in = g.admitted and guard().needs_sign_in
    if request.method == "POST" and _is_cross_site():
        flask.abort(403, "that form came from another site, so nothing was changed")
    if not g.admitted and request.endpoint != "access.sign_in":
        wanted = request.full_path.removesuffix("?") if request.method != "POST" else "/"
        return flask.redirect(flask.url_for("access.sign_in", next=wanted if wanted != "/" else None), 303)
    if request.method == "POST" and not same(request.form.get("csrf", ""), g.csrf):
        flask.abort(403, "that form is out of date, so nothing was changed: load its page again")
    return None


@routes.after_app_request
def _keep_cookie(response: flask.Response) -> flask.Response:
    # Another site's POST comes without our cookie, and must not replace it.
    stranger = request.method == "POST" and request.cookies.get(_cookie_name()) is None
    if "browser" in g and g.browser != request.cookies.get(_cookie_name()) and not stranger:
        response.set_cookie(_cookie_name(), g.browser, httponly=True, samesite="Lax", secure=_over_tls())
    return response


def _next_page() -> str:
    """Only ever a page of our own."""
    wanted = request.args.get("next", "")
    return wanted if re.fullmatch(r"/(?:devices|channels)[^\x00-\x20\\]*", wanted) else "/"


@routes.route("/sign-in", methods=["GET", "POST"])
def sign_in() -> ResponseReturnValue:
    if g.admitted:
        return flask.redirect(_next_page(), 303)
    refused = request.method == "POST"
    if refused and (browser := guard().sign_in(request.form.get("token", "").strip())):
        g.browser = browser
        log.info("an operator signed in to the console", address=request.remote_addr)
        return flask.redirect(_next_page(), 303)
    if refused:
        log.warning("a sign-in to the console had the wrong token", address=request.remote_addr)
    page = render("sign_in.html", refused=refused, in_clear=not (_is_local() or _over_tls()))
    return page, 403 if refused else 200


@routes.post("/sign-out")
def sign_out() -> ResponseReturnValue:
    guard().sign_out(g.browser)
    return flask.redirect(flask.url_for("access.sign_in"), 303)
