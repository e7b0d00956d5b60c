"""What each view needs: a call to the control API, and a template."""

import threading
from typing import Any

import flask

from ns_plugin.control.local import LocalClient

#: How long a page waits for the API. A change may take as long as the command does.
PAGE_TIMEOUT_S = 30.0
#: Held for all work that takes CPU. Python runs one thread at a time, so with this lock steering
#: competes with one page at most, however many are asked for.
one_at_a_time = threading.Lock()


def api() -> LocalClient:
    client: LocalClient = flask.current_app.extensions["api"]
    return client


def ask(method: str, request: Any) -> Any:
    return api().call(method, request, PAGE_TIMEOUT_S)


def render(template: str, **values: Any) -> str:
    with one_at_a_time:
        return flask.render_template(template, **values)
