"""The console, put together: its routes, templates, headers and error pages."""

from importlib.resources import files
from typing import Any

import flask
import grpc
import jinja2
import structlog
from flask.typing import ResponseReturnValue
from markupsafe import Markup
from pydantic import SecretStr
from werkzeug.exceptions import HTTPException

from ns_plugin.console import access, actions, pages, wording
from ns_plugin.console.rendering import render
from ns_plugin.control.local import CallFailed, LocalClient
from ns_plugin.textfile import printable

log = structlog.get_logger()

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_STATUSES = {
    grpc.StatusCode.INVALID_ARGUMENT: (400, "That cannot be done"),
    grpc.StatusCode.NOT_FOUND: (404, "Not found"),
    grpc.StatusCode.INTERNAL: (500, "Internal error"),
}


def make_console(api: LocalClient, token: SecretStr | None) -> flask.Flask:
    """A WSGI application. With a `token` it asks for a sign-in, and without one it keeps to loopback."""
    app = flask.Flask(__name__, static_folder=None)
    app.url_map.strict_slashes = False
    app.jinja_options = {
        "undefined": jinja2.StrictUndefined,
        "finalize": _plain,
        "trim_blocks": True,
        "lstrip_blocks": True,
    }
    app.jinja_env.filters.update(wording.FILTERS)
    app.jinja_env.globals.update(wording.GLOBALS)
    app.extensions["api"] = api
    app.extensions["guard"] = access.Guard(token.get_secret_value() if token else "")
    for routes in (access.routes, pages.routes, actions.routes):
        app.register_blueprint(routes)
    app.add_url_rule("/console.css", "style", _style)
    app.add_url_rule("/icon.svg", "icon", _icon)
    app.after_request(_add_headers)
    app.register_error_handler(Exception, _error_page)
    return app


def _plain(value: Any) -> Any:
    """Text from elsewhere is escaped, and loses the characters that would reverse the text around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _asset(mimetype: str, *paths: str) -> ResponseReturnValue:
    text = "\n".join(files("ns_plugin").joinpath(path).read_text("utf-8") for path in paths)
    response = flask.Response(text, mimetype=mimetype, headers={"Cache-Control": "no-cache"})
    response.add_etag()
    return response.make_conditional(flask.request)


def _style() -> ResponseReturnValue:
    return _asset("text/css", "report/templates/page.css", "console/templates/console.css")


def _icon() -> ResponseReturnValue:
    return _asset("image/svg+xml", "console/templates/icon.svg")


def _add_headers(response: flask.Response) -> flask.Response:
    response.headers.update(HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def _error_page(error: Exception) -> ResponseReturnValue:
    headers = {}
    if isinstance(error, CallFailed) and error.code is grpc.StatusCode.UNAVAILABLE:
        return render("reading.html")
    if isinstance(error, CallFailed):
        (status, title), message = _STATUSES.get(error.code, (503, "Not available")), str(error)
    elif isinstance(error, HTTPException):
        status, title, message = error.code or 500, error.name.capitalize(), error.description or ""
        headers = {name: value for name, value in error.get_headers() if name == "Allow"}
        if status == 404:
            message = "there is no such page: try /, /metrics, /healthz or /readyz"
    else:
        log.error("internal error in the console", exc_info=error)
        status, title, message = 500, "Internal error", "the console met an internal error: see the log"
    return render("error.html", title=title, message=message), status, headers
