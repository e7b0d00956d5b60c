"""The changes that an operator can make. The first POST of each shows what it would do; a second does it."""

import contextlib

import flask
from flask import g, request
from flask.typing import ResponseReturnValue

from ns_plugin.console.access import guard, same
from ns_plugin.console.pages import load_status
from ns_plugin.console.rendering import api, ask, render
from ns_plugin.control.local import CallFailed
from ns_plugin.control.names import parse_eui
from ns_plugin.control.v1 import control_pb2 as pb

routes = flask.Blueprint("actions", __name__)
routes.before_request(load_status)

#: The value of the field `application` that stands for all of them.
ALL = "*"
_FIELDS = ("mode", "device", "application", "percent")


def _fields() -> dict[str, str]:
    return {name: request.form[name].strip() for name in _FIELDS if name in request.form}


def _preview_signature() -> str:
    """What the dry run's page sends back, to show that this browser saw it for just these fields."""
    return guard().signature(g.browser, request.path, repr(_fields()))


def _is_confirmed() -> bool:
    return same(request.form.get("previewed", ""), _preview_signature())


def _confirmation() -> dict[str, str]:
    return {**_fields(), "previewed": _preview_signature()}


def _mode_request(fields: dict[str, str]) -> pb.SetModeRequest:
    wanted = pb.SetModeRequest(mode=fields.get("mode", ""), dry_run=not _is_confirmed())
    if ("device" in fields) == ("application" in fields):
        flask.abort(400, "say whose mode to set: a device or an application")
    if "device" in fields:
        wanted.dev_eui = fields["device"]
    elif fields["application"] == ALL:
        wanted.all_applications = True
    else:
        wanted.application = fields["application"]
    if "percent" in fields:
        try:
            wanted.percent = float(fields["percent"].removesuffix("%").replace(",", "."))
        except ValueError:
            flask.abort(400, f"the share is {fields['percent'][:20]!r}: give a number, such as 20")
    return wanted


@routes.post("/mode")
def set_mode() -> ResponseReturnValue:
    wanted = _mode_request(_fields())
    report = api().call("SetMode", wanted).report
    dev_eui = parse_eui(wanted.dev_eui) if wanted.HasField("dev_eui") else ""
    if dev_eui and not wanted.dry_run:
        return flask.redirect(flask.url_for("pages.device", dev_eui=dev_eui, follow=1), 303)
    return render("mode.html", wanted=wanted, report=report, dev_eui=dev_eui, confirmation=_confirmation())


@routes.post("/<any(pause, resume):action>")
def pause_or_resume(action: str) -> ResponseReturnValue:
    if _is_confirmed():
        ask(*(("Pause", pb.PauseRequest()) if action == "pause" else ("Resume", pb.ResumeRequest())))
        return flask.redirect(flask.url_for("pages.overview"), 303)
    fleet = None
    with contextlib.suppress(CallFailed):  # An emergency stop must not wait for the figures.
        fleet = ask("GetOverview", pb.GetOverviewRequest())
    return render("pause.html", action=action, fleet=fleet, confirmation=_confirmation())
