"""The pages that only look: the overview, the list of devices, one device, and the channels."""

import math
import re
from typing import NamedTuple
from urllib.parse import urlencode

import flask
import grpc
from flask import g, request
from flask.typing import ResponseReturnValue

from ns_plugin.console import heatmap, plot
from ns_plugin.console.rendering import ask, one_at_a_time, render
from ns_plugin.control.local import CallFailed
from ns_plugin.control.names import bare_hex
from ns_plugin.control.v1 import control_pb2 as pb

routes = flask.Blueprint("pages", __name__)

PAGE_ROWS = 50
#: The values of `sort`, which are those of `cdlora devices --sort`.
ORDERS = {"worst": "Worst first", "ee": "Least efficient", "seen": "Longest unheard", "eui": "DevEUI"}


class Paging(NamedTuple):
    number: int
    total: int

    @property
    def last(self) -> int:
        return max(1, math.ceil(self.total / PAGE_ROWS))

    @property
    def rows(self) -> range:
        return range((self.number - 1) * PAGE_ROWS, min(self.number * PAGE_ROWS, self.total))


@routes.before_request
def load_status() -> None:
    """Every page's header shows it."""
    g.status = ask("GetStatus", pb.GetStatusRequest())


@routes.app_template_global()
def link(**changes: object) -> str:
    """This page, with some of its query changed. A change goes back to the first page of rows."""
    query = {**request.args.to_dict(), "page": None, **changes}
    kept = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return request.path + f"?{kept}" * bool(kept)


def _page_number() -> int:
    text = request.args.get("page", "").strip() or "1"
    if not re.fullmatch("[1-9][0-9]{0,6}", text):
        flask.abort(400, f"there is no page {text[:20]!r}: give a number from 1 up")
    return int(text)


def _choice(name: str, choices: list[str]) -> str:
    """The first of `choices` is the default."""
    if (chosen := request.args.get(name, "").strip().lower() or choices[0]) not in choices:
        flask.abort(400, f"{name} is {chosen[:20]!r}: use one of {', '.join(choices)}")
    return chosen


@routes.get("/")
def overview() -> ResponseReturnValue:
    try:
        fleet = ask("GetOverview", pb.GetOverviewRequest())
    except CallFailed as error:
        if error.code is not grpc.StatusCode.FAILED_PRECONDITION:
            raise
        return render("error.html", title="Not ready", message=str(error)), 503
    return render("overview.html", fleet=fleet)


@routes.get("/devices")
def devices() -> ResponseReturnValue:
    sort, number = _choice("sort", [*ORDERS]), _page_number()
    names = ("search", "application", "profile", "mode", "status", "gateway")
    wanted = {name: request.args.get(name, "").strip() for name in names}
    listing = pb.ListDevicesRequest(
        filter=pb.DeviceFilter(**wanted),
        order=pb.ListDevicesRequest.Order.Value(f"ORDER_{sort.upper()}"),
        page_size=PAGE_ROWS,
        skip=(number - 1) * PAGE_ROWS,
        cached=True,
    )
    found = ask("ListDevices", listing)
    if number > (paging := Paging(number, found.total)).last:
        return flask.redirect(link(page=paging.last))
    return render("devices.html", found=found, wanted=wanted, sort=sort, orders=ORDERS, paging=paging)


@routes.get("/devices/<dev_eui>")
def device(dev_eui: str) -> ResponseReturnValue:
    reply = ask("GetDevice", pb.GetDeviceRequest(dev_eui=dev_eui, all_settings=True))
    with one_at_a_time:
        drawing = plot.draw_settings(reply) if reply.settings else None
    return render("device.html", reply=reply, drawing=drawing, following="follow" in request.args)


@routes.get("/channels")
def channels() -> ResponseReturnValue:
    show, number = _choice("show", [*heatmap.MEASURES]), _page_number()
    search = request.args.get("search", "").strip()
    reply, digits = ask("GetCaasi", pb.GetCaasiRequest(cached=True)), bare_hex(search)
    plans = ask("GetChannelPlans", pb.GetChannelPlansRequest()).plans
    with one_at_a_time:
        cells = heatmap.worst_first(cell for cell in reply.cells if digits in cell.gateway)
        if number > (paging := Paging(number, len(cells))).last:
            return flask.redirect(link(page=paging.last))
        maps = heatmap.by_region([cells[row] for row in paging.rows], show)
    return render(
        "channels.html",
        maps=maps,
        plans=plans,
        show=show,
        measures=heatmap.MEASURES,
        search=search,
        paging=paging,
        as_of=reply.as_of,
    )
