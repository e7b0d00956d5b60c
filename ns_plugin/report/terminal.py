"""What the evaluating commands print: progress on standard error, results on standard output."""

import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import typer
from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from ns_plugin.report.page import ReportTable
from ns_plugin.textfile import printable

#: Tables that go to a file or a pipe are never squeezed.
_PIPE_COLUMNS = 200
_UPDATE_S = 0.1


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float | None, str], None]]:
    """A bar that shows only at a terminal. Tell it the share done, or None, and what is going on."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda done, doing: None
        return
    due = 0.0

    def update(done: float | None, doing: str) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + _UPDATE_S
            bar.update(task, description=doing, completed=done, total=None if done is None else 1)

    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield update


def show(*parts: str | ReportTable) -> None:
    """Print lines, as plain text, and tables."""
    console = Console()
    if not console.is_terminal:
        console.width = _PIPE_COLUMNS
    for part in parts:
        if isinstance(part, ReportTable):
            console.print("", part.for_terminal(), "", sep="")
        else:
            line = printable(part).encode(console.encoding, "replace").decode(console.encoding)
            if console.is_terminal:
                indent = "    " if line.startswith(" ") else ""
                line = textwrap.fill(line, console.width, subsequent_indent=indent, break_on_hyphens=False)
            console.print(Text(line), soft_wrap=True)


def show_json(value: dict[str, Any]) -> None:
    typer.echo(msgspec.json.encode(value))
