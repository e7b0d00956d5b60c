"""Plots as inline SVG. Labels are drawn as plain text, whatever they contain.

Series take their colour and marker from their order, so keep one order throughout a report.
"""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

#: Okabe and Ito's colour-blind-safe set, then more; markers and dashes differ too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#8c8c8c")
_MARKERS = "osD^vPX"
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cdlora",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ee",
    "legend.edgecolor": "#d8dde4",
    "legend.fontsize": 9,
}

PDR_LABEL = "Frames delivered (PDR)"
EE_LABEL = "Delivered bits per mJ (EE)"

Point = tuple[float, float]
Series = tuple[Sequence[float], Sequence[float]]


@contextmanager
def new_axes(x_label: str, y_label: str, height: float = 3.9) -> Iterator[Axes]:
    # The user's own matplotlibrc is set aside: it may send labels through TeX.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        axes = Figure(figsize=(6.6, height), layout="constrained").add_subplot()
        axes.set(xlabel=x_label, ylabel=y_label)
        yield axes


def as_svg(axes: Axes, legend: Mapping[str, Artist] | None = None) -> Markup:
    figure = axes.get_figure(root=True)
    assert figure is not None
    if legend:
        figure.legend(list(legend.values()), list(legend), loc="outside right upper")
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Markup("<svg" + text.getvalue().partition("<svg")[2])


def series_style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def label_log_axis(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def scatter(
    points: Mapping[str, Point],
    x_label: str,
    y_label: str,
    *,
    percent: bool = False,
    only: Sequence[str] = (),
) -> Markup:
    """One named point each. `percent` shows ratios on the y axis as percentages.

    With `only`, the other points are left out and the colours stay as they were.
    """
    with new_axes(x_label, y_label) as axes:
        marks = {
            name: axes.plot([x], [y], linestyle="", markersize=9, clip_on=False, **series_style(number))[0]
            for number, (name, (x, y)) in enumerate(points.items())
            if name in only or not only
        }
        axes.set_xlim(left=0)
        axes.grid()
        if percent:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        return as_svg(axes, marks)


def moves(pairs: Sequence[tuple[Point, Point]], names: tuple[str, str], x_label: str, y_label: str) -> Markup:
    """Points before and after a change, joined in pairs. The y axis shows ratios as percentages."""
    with new_axes(x_label, y_label) as axes:
        axes.add_collection(LineCollection(pairs, colors="#c3c9d1", linewidths=0.8))
        size = 9 if len(pairs) < 20 else 4
        marks: dict[str, Artist] = {}
        for side, name in enumerate(names):
            xs, ys = zip(*(pair[side] for pair in pairs), strict=True)
            (marks[name],) = axes.plot(
                xs, ys, linestyle="", markersize=size, clip_on=False, **series_style(1 - side)
            )
        energies = [x for pair in pairs for x, _ in pair]
        if max(energies) > 10 * min(energies) > 0:
            axes.set_xscale("log")
            label_log_axis(axes.xaxis)
        else:
            axes.set_xlim(0, 1.1 * max(energies))
        axes.set_ylim(min(0.9, min(y for pair in pairs for _, y in pair) - 0.03), 1)
        axes.grid()
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        return as_svg(axes, marks)


def lines(
    series: Mapping[str, Series],
    x_label: str,
    y_label: str,
    *,
    percent: bool = False,
    log: bool = False,
    from_zero: bool = False,
) -> Markup:
    """One named line each, as (xs, ys). A NaN leaves a gap."""
    with new_axes(x_label, y_label) as axes:
        drawn = {}
        for number, (name, (xs, ys)) in enumerate(series.items()):
            dashes = "-" if number < len(_COLOURS) else "--"
            every = (number % 5, len(xs) // 6) if len(xs) > 10 and len(series) > 1 else 1
            (drawn[name],) = axes.plot(
                xs, ys, linestyle=dashes, markersize=4, markevery=every, **series_style(number)
            )
        axes.grid()
        if percent:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        if from_zero:
            axes.set_ylim(0, 1.02 if percent else 1.1 * axes.get_ylim()[1])
        if log and any(y > 0 for _, ys in series.values() for y in ys):
            axes.set_yscale("log", nonpositive="mask")
            label_log_axis(axes.yaxis)
        return as_svg(axes, drawn if len(drawn) > 1 else None)


def bars(values: Mapping[str, float], x_label: str, y_label: str, *, marked: Sequence[str] = ()) -> Markup:
    """One upright bar for each count; those `marked` stand out."""
    with new_axes(x_label, y_label, 3.0) as axes:
        colours = [_COLOURS[name in marked] for name in values]
        axes.bar(range(len(values)), list(values.values()), color=colours)
        axes.set_xticks(range(len(values)), list(values), rotation=90 if len(values) > 10 else 0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(axis="y")
        return as_svg(axes)


def stacked(rows: Mapping[str, Mapping[str, float]], parts: Sequence[str], x_label: str) -> Markup:
    """For each row, one bar split into the shares (0 to 1) of ordered `parts`."""
    with new_axes(x_label, "", max(1.0 + 0.26 * len(rows), 0.6 + 0.22 * len(parts))) as axes:
        left = np.zeros(len(rows))
        colours = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.95, len(parts)))
        drawn: dict[str, Artist] = {}
        for part, colour in zip(parts, colours, strict=True):
            widths = np.array([shares.get(part, 0.0) for shares in rows.values()])
            drawn[part] = axes.barh(range(len(rows)), widths, left=left, color=colour)[0]
            left = left + widths
        axes.set_yticks(range(len(rows)), list(rows))
        axes.set_xlim(0, 1)
        axes.invert_yaxis()
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        return as_svg(axes, drawn)
