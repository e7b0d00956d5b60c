"""The command's entry point: the list of subcommands, and how mistakes are reported."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from ns_plugin import __version__
from ns_plugin.cli import backup, bench, demo, doctor, look, plugin, replay, run, simulate, steer, uninstall
from ns_plugin.errors import InputError
from ns_plugin.textfile import printable

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

command: Callable[..., None]
for command in (demo.demo, plugin.plugin, run.run, doctor.doctor, uninstall.uninstall):
    app.command(rich_help_panel="Run")(command)
for command in (look.status, look.devices, look.device, steer.mode, look.trial):
    app.command(rich_help_panel="Operate")(command)
for command in (steer.caasi, steer.reset, steer.pause, steer.resume):
    app.command(rich_help_panel="Operate")(command)
for command in (replay.replay, simulate.simulate, simulate.compare, simulate.paper, bench.bench):
    app.command(rich_help_panel="Evaluate")(command)
for name, command in (("export", backup.export), ("import", backup.import_)):
    app.command(name, rich_help_panel="Back up")(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"cdlora {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Learned ADR for ChirpStack: more packets arrive, for less battery."""


def main() -> None:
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
