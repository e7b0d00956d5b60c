"""A report as plain data, and its two renderings: one HTML file, and tables for the terminal."""

import base64
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Self

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from rich import box
from rich.table import Table as RichTable
from rich.text import Text

from ns_plugin.errors import InputError
from ns_plugin.textfile import printable

_DOCTYPE = b"<!doctype html>"


class NumberCell(str):
    """A cell's text, with the number by which a sortable table orders it."""

    sort_value: float

    def __new__(cls, text: str, sort_value: float) -> Self:
        cell = super().__new__(cls, text)
        cell.sort_value = sort_value
        return cell


@dataclass(frozen=True)
class ReportTable:
    """Cells are text, never markup. The first `labels` columns align left, the rest right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    #: In a page, it wraps to fit, and a click on a column's name sorts by that column.
    sortable: bool = False
    #: In a page, headings above the columns' names, each with the number of columns that it spans.
    groups: Sequence[tuple[str, int]] = ()

    def for_terminal(self, title: str = "") -> RichTable:
        table = RichTable(
            title=Text(title) if title else None,
            title_justify="left",
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
            collapse_padding=True,
        )
        for number, column in enumerate(self.columns):
            table.add_column(
                Text(column), justify="left" if number < self.labels else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        return table


@dataclass(frozen=True)
class Plot:
    caption: str
    svg: Markup


@dataclass(frozen=True)
class Section:
    """Shown in this order: paragraphs, points, tables, plots."""

    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[ReportTable] = ()
    plots: Sequence[Plot] = ()
    points: Sequence[str] = ()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def render(title: str, lead: str, sections: Sequence[Section]) -> str:
    """One page that loads nothing. All text is escaped, and the only script that may run sorts tables."""
    environment = Environment(
        loader=PackageLoader("ns_plugin.report"), autoescape=True, undefined=StrictUndefined
    )
    script = ""
    if any(table.sortable for section in sections for table in section.tables):
        script = (files("ns_plugin.report") / "templates/sortable.js").read_text("utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template("page.html").render(
        title=title, lead=lead, sections=sections, script=Markup(script), script_hash=script_hash
    )


def check_writable(path: Path, inputs: Sequence[str] = ()) -> None:
    """Refuse a report's path before the long work that fills it, and never let it replace an input."""
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; give a file name")
        if not path.absolute().parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        is_new = not path.exists()
        if not is_new and any(_is_read_from(each, path) for each in inputs):
            raise InputError(f"the report would overwrite the input {path}: give --html another name")
        path.open("a").close()
        if is_new:
            path.resolve().unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}: give --html another place") from None


def _is_read_from(source: str, path: Path) -> bool:
    """Whether `path` is the input `source`, or a file in that folder other than an earlier report."""
    if not os.path.isdir(source):
        return os.path.exists(source) and path.samefile(source)
    if not (path.is_file() and path.resolve().is_relative_to(Path(source).resolve())):
        return False
    with path.open("rb") as file:
        return file.read(len(_DOCTYPE)) != _DOCTYPE


def write(path: Path, html: str) -> None:
    try:
        path.write_text(html, "utf-8", "replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


#: Its name in the first release.
Table = ReportTable
