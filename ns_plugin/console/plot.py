"""A device's settings as delivery against energy, drawn as the reports' plots are.

Matplotlib takes most of a second to load. Neither the start nor the first page should wait for that.
"""

import asyncio
import contextlib
import functools
import importlib
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from markupsafe import Markup

from ns_plugin.console import wording
from ns_plugin.control.v1 import control_pb2 as pb

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PRELOAD_AFTER_S = 3.0
#: The logit scale spreads out the deliveries near 100%, where the choice is made. It has no 0 or 1.
LEAST_PDR, MOST_PDR = 0.02, 0.999
_PDR_TICKS = (0.05, 0.2, 0.5, 0.8, 0.95, 0.99, 0.999)
#: Stand-ins for the page's own colours, which follow its light or dark theme.
_INK, _BINDING = "#000000", "#ff0000"


class Drawing(NamedTuple):
    svg: Markup
    #: Each spreading factor's colour, for the legend.
    colours: dict[int, str]


async def preload() -> None:
    """Load matplotlib once the start is over. If that fails, the first plot tries again and reports it."""
    await asyncio.sleep(PRELOAD_AFTER_S)
    with contextlib.suppress(ImportError, OSError):
        await asyncio.to_thread(_load)


@functools.cache
def _load() -> None:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It warns of a home that it cannot write to.
    importlib.import_module("ns_plugin.report.plots")
    importlib.import_module("matplotlib.backends.backend_svg")


def draw_settings(reply: pb.GetDeviceResponse) -> Drawing:
    """Not for two threads at once: matplotlib's style is global."""
    _load()
    from ns_plugin.report import plots

    colours = {
        sf: plots.series_style(sf - 7)["color"] for sf in sorted({each.setting.sf for each in reply.settings})
    }
    with plots.new_axes("Battery energy per frame (mJ)", "Predicted delivery", height=4.1) as axes:
        figure = axes.get_figure(root=True)
        assert figure is not None
        figure.set_layout_engine(None)  # Fixed margins halve the time.
        figure.subplots_adjust(left=0.145, right=0.98, bottom=0.155, top=0.97)
        figure.patch.set_visible(False)
        axes.patch.set_visible(False)
        axes.xaxis.labelpad = axes.yaxis.labelpad = 9  # On a phone the text is drawn larger.
        _scale(axes, reply)
        plots.label_log_axis(axes.xaxis)
        _settings(axes, reply, colours)
        _limits(axes, reply)
        return Drawing(_without_styles(plots.as_svg(axes)), colours)


def _points(settings: Sequence[pb.Alternative]) -> tuple[list[float], list[float]]:
    return [each.energy_mj for each in settings], [_on_scale(each.predicted_pdr) for each in settings]


def _on_scale(pdr: float) -> float:
    return min(max(pdr, LEAST_PDR), MOST_PDR)


def _scale(axes: "Axes", reply: pb.GetDeviceResponse) -> None:
    energies, pdrs = _points(reply.settings)
    energies += [reply.most_energy_mj] * reply.HasField("most_energy_mj")
    axes.set(xscale="log", yscale="logit", xlim=(min(energies) / 1.25, max(energies) * 1.25))
    axes.minorticks_off()
    axes.set_yticks(_PDR_TICKS, [f"{100 * tick:g}%" for tick in _PDR_TICKS])
    axes.set_ylim(0.75 * min(*pdrs, _on_scale(reply.target_pdr), 0.9), 0.9998)
    axes.grid()


def _settings(axes: "Axes", reply: pb.GetDeviceResponse, colours: dict[int, str]) -> None:
    """A line joins the powers of one spreading factor and number of copies."""
    series: dict[tuple[int, int], list[pb.Alternative]] = defaultdict(list)
    for each in sorted(reply.settings, key=lambda each: each.setting.power_dbm):
        series[each.setting.sf, each.setting.nb_trans].append(each)
    for (sf, copies), own in series.items():
        marker, colour = "osD"[min(copies, 3) - 1], colours[sf]
        axes.plot(*_points(own), color=colour, linewidth=0.8, alpha=0.45)
        for hollow in (True, False):
            shown = [each for each in own if hollow == (each.ruled_out or _lacks_margin(each, reply))]
            if shown:
                fill = "none" if hollow else colour
                axes.plot(*_points(shown), marker, color=colour, markerfacecolor=fill, markersize=4.2)
    for each in (each for each in reply.settings if each.current):
        (x,), (y,) = _points([each])
        axes.plot(x, y, "o", color=_INK, markerfacecolor="none", markersize=14, markeredgewidth=2)
        low, high = axes.get_xlim()
        side = 1 if x * x < low * high else -1
        axes.text(
            x * 1.06**side,
            0.9996,
            f"in use: {wording.setting(each.setting)}",
            ha="left" if side > 0 else "right",
            weight="bold",
        )
        axes.vlines(x, y, 0.99977, color=_INK, linewidth=0.7, zorder=1)


def _lacks_margin(setting: pb.Alternative, reply: pb.GetDeviceResponse) -> bool:
    return reply.HasField("least_margin_db") and setting.margin_db < reply.least_margin_db


def _limits(axes: "Axes", reply: pb.GetDeviceResponse) -> None:
    """The target and each limit that has a place in this plane. The one that binds stands out."""
    binding = reply.device.binding_limit
    colours = defaultdict(lambda: _INK, {binding: _BINDING})
    notes = defaultdict(str, {binding: ": binds"})
    target, colour = _on_scale(reply.target_pdr), colours["target_pdr"]
    axes.axhline(target, color=colour, linestyle="--", linewidth=1.1)
    label = f"target {100 * reply.target_pdr:.4g}%{notes['target_pdr']}"
    axes.text(1, target, label, ha="right", va="bottom", color=colour, transform=axes.get_yaxis_transform())
    if reply.HasField("most_energy_mj"):
        axes.axvline(
            reply.most_energy_mj, color=colours["battery_mah_per_year"], linestyle=":", linewidth=1.6
        )
    lines = []
    if reply.HasField("most_mah_per_year"):
        lines.append(("battery_mah_per_year", f"at most {reply.most_mah_per_year:g} mAh a year"))
    if reply.HasField("least_margin_db"):
        lines.append(("margin_db", f"at least {reply.least_margin_db:g} dB of margin"))
    if binding not in ("", "target_pdr", *(name for name, _ in lines)):
        lines.append((binding, wording.limit_name(binding)))
    for number, (name, text) in enumerate(lines):
        height = 0.03 + 0.07 * number
        axes.text(1, height, text + notes[name], ha="right", color=colours[name], transform=axes.transAxes)


def _without_styles(svg: Markup) -> Markup:
    """The content security policy forbids inline styles, so each becomes an SVG attribute."""

    def attributes(style: re.Match[str]) -> str:
        pairs = (rule.partition(":") for rule in style[1].split(";"))
        return "".join(
            f' {name.strip()}="{value.strip()}"'
            for name, _, value in pairs
            if re.fullmatch(r"fill.*|stroke.*|opacity|text-anchor|font-weight", name.strip())
        )

    text = re.sub(r"<style.*?</style>", "", str(svg), flags=re.DOTALL)
    return Markup(re.sub(r' style="([^"]*)"', attributes, text).replace(_INK, "currentColor"))
