"""The command's entry point: its own options, and how mistakes are reported."""

import io
import os
import sys
from typing import Annotated

import typer

from ns_plugin import __version__
from ns_plugin.cli.subcommands import LazyGroup
from ns_plugin.errors import InputError
from ns_plugin.textfile import printable

_VERSION = f"cdlora {__version__}"

app = typer.Typer(
    cls=LazyGroup,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(_VERSION)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """An ADR replacement for ChirpStack that learns each device's link."""


def main() -> None:
    if sys.argv[1:] == ["--version"]:  # Typer would import pydantic to read the flag.
        print(_VERSION)
        sys.exit(0)
    # gRPC's own log lines would break up ours, and say nothing that ours do not.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash a terminal that cannot show it
        sys.stdout.reconfigure(errors="replace")
    try:
        sys.exit(app(standalone_mode=False))
    except InputError as error:
        _fail(str(error))
    except UnicodeEncodeError as error:
        if not any(argument.endswith(error.object) for argument in sys.argv):
            raise
        _fail(f"{error.object!r} is not UTF-8: set the terminal to UTF-8, or give an id")
    except typer.Abort:
        sys.exit(130)
    except typer.TyperException as error:
        _fail(error.format_message())


def _fail(message: str) -> None:
    if message:
        print("cdlora:", printable(" ".join(message.split())), file=sys.stderr)
    sys.exit(2)
