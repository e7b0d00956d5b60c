"""What the operating commands print. Names from ChirpStack are text, never markup or escape codes."""

import json
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from ns_plugin.textfile import printable

if TYPE_CHECKING:
    from collections.abc import Callable

    from ns_plugin.control.v1 import control_pb2 as pb

#: More changes of one kind than this are summed up in a line.
CHANGES_SHOWN = 10
_UNITS = ((86_400, "d"), (3600, "h"), (60, "min"))


def wrap(text: str, indent: int = 0) -> list[str]:
    """Lines that fit a terminal, broken between words. For a pipe, one line."""
    width = max(30, shutil.get_terminal_size().columns - indent) if sys.stdout.isatty() else sys.maxsize
    return textwrap.wrap(printable(text), width, break_on_hyphens=False, break_long_words=False)


def say(*lines: str) -> None:
    for line in lines:
        typer.echo("\n".join(wrap(line)))


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        typer.secho("\n".join(wrap(f"Note: {line}")), fg="yellow")


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A column whose name starts with `>` aligns right, and one with `~` gives way on a narrow terminal."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in columns:
        grid.add_column(
            name.lstrip(">~"),
            justify="right" if name[:1] == ">" else "left",
            no_wrap=name[:1] != "~",
            overflow="fold",
        )
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:  # one row a line, for grep
        console.width = 10_000
    console.print(grid)


def print_json(value: Any) -> None:
    typer.echo(json.dumps(_as_json(value)))


def _as_json(value: Any) -> Any:
    """A message with every field: an absent one is null, and a time is RFC 3339."""
    if isinstance(value, str | float | int):
        return value
    if hasattr(value, "ToJsonString"):
        return value.ToJsonString()
    if hasattr(value, "DESCRIPTOR"):
        return {
            field.name: None
            if field.has_presence and not value.HasField(field.name)
            else _as_json(getattr(value, field.name))
            for field in value.DESCRIPTOR.fields
        }
    if hasattr(value, "items"):
        return {key: _as_json(item) for key, item in sorted(value.items())}
    return [_as_json(item) for item in value]


def figure(message: Any, field: str, style: str) -> str:
    return format(getattr(message, field), style) if message.HasField(field) else "-"


def setting(shown: "pb.Setting", known: bool = True) -> str:
    if not shown.sf:
        return "-"
    repeats = f" x{shown.nb_trans}" if shown.nb_trans > 1 else ""
    return f"SF{shown.sf} {shown.power_dbm:.0f}{'' if known else '?'} dBm{repeats}"


def span(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in _UNITS if seconds >= 2 * size), (1, "s"))
    return f"{max(0.0, seconds) / size:.0f} {unit}"


def age(stamp: Any) -> str:
    return span(time.time() - stamp.seconds) if stamp.seconds else "-"


def count(number: int, noun: str = "device") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress_bar() -> "Iterator[Callable[[pb.Progress], None]]":
    """Shows on standard error, and only at a terminal."""
    from ns_plugin.report import terminal

    with terminal.progress_bar("Connecting") as update:
        yield lambda now: update(now.done / (now.total or 1), printable(now.step))


def follow(stream: Iterable["pb.Progress"]) -> "pb.Report":
    with progress_bar() as update:
        for progress in stream:
            update(progress)
    return progress.report


def changes(report: "pb.Report") -> None:
    groups: dict[tuple[str, str], list[pb.Change]] = {}
    for change in report.changes:
        groups.setdefault((change.kind, change.field), []).append(change)
    rows = []
    for (kind, field), group in groups.items():
        if len(group) > CHANGES_SHOWN:
            afters = {figure(change, "after", "") for change in group}
            rows.append([count(len(group), kind), field, "...", afters.pop() if len(afters) == 1 else "..."])
            continue
        for change in group:
            name = change.id if kind == "device" else change.name
            rows.append([f"{kind} {name}", field, figure(change, "before", ""), figure(change, "after", "")])
    if rows:
        table(["~Would change" if report.dry_run else "~Changed", "~What", "~From", "~To"], rows)
        say("")
