"""The list of subcommands. Each is imported only when it is called, so `--help` and `--version` are quick."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import typer.main
from typer.core import TyperCommand, TyperGroup


class Subcommand(NamedTuple):
    #: Its heading in `--help`.
    panel: str
    #: `module.function` in this package.
    function: str
    summary: str


#: After a change, run `python docs/generate.py`.
SUBCOMMANDS = {
    "demo": Subcommand("Run", "demo.demo", "Watch the service steer a simulated network."),
    "plugin": Subcommand("Run", "plugin.plugin", "Print the ADR plugin, or install it."),
    "run": Subcommand("Run", "run.run", "Run the service."),
    "doctor": Subcommand("Run", "doctor.doctor", "Check the set-up."),
    "uninstall": Subcommand("Run", "uninstall.uninstall", "Take cdlora out of ChirpStack."),
    "status": Subcommand("Operate", "look.status", "Say whether the service is ready, and what it steers."),
    "devices": Subcommand("Operate", "look.devices", "List devices, worst first."),
    "device": Subcommand("Operate", "look.device", "Explain one device's setting."),
    "mode": Subcommand("Operate", "steer.mode", "Set the mode of devices."),
    "trial": Subcommand("Operate", "look.trial", "Compare steered devices with their control group."),
    "channels": Subcommand("Operate", "channels.channels", "Advise which channels to drop, and apply that."),
    "caasi": Subcommand("Operate", "steer.caasi", "Show the allocation of channels, or renew it."),
    "reset": Subcommand("Operate", "steer.reset", "Forget what was learnt about devices."),
    "pause": Subcommand("Operate", "steer.pause", "Stop all steering."),
    "resume": Subcommand("Operate", "steer.resume", "Steer again."),
    "replay": Subcommand("Evaluate", "replay.replay", "Give advice from a saved log."),
    "simulate": Subcommand("Evaluate", "simulate.simulate", "Run one policy on a simulated network."),
    "compare": Subcommand("Evaluate", "simulate.compare", "Compare policies on a simulated network."),
    "paper": Subcommand("Evaluate", "simulate.paper", "Run the paper's experiments."),
    "bench": Subcommand("Evaluate", "bench.bench", "Measure what an uplink costs the service."),
    "export": Subcommand("Back up", "backup.export", "Save the state to a file."),
    "import": Subcommand("Back up", "backup.import_", "Load such a file."),
}


def _plain_flags(parameters: list[Any]) -> list[Any]:
    """Typer would show `<bool>` after a flag that takes no value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _PlainCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))


class _Imported(Mapping[str, Any]):
    def __getitem__(self, name: str) -> Any:
        module, _, function = SUBCOMMANDS[name].function.partition(".")
        alone = typer.Typer(add_completion=False)
        alone.command(name, cls=_PlainCommand)(
            getattr(importlib.import_module(f"ns_plugin.cli.{module}"), function)
        )
        return typer.main.get_command(alone)

    def __iter__(self) -> Iterator[str]:
        return iter(SUBCOMMANDS)

    def __len__(self) -> int:
        return len(SUBCOMMANDS)


class LazyGroup(TyperGroup):
    def __init__(self, **attributes: Any) -> None:
        attributes["commands"] = _Imported()
        super().__init__(**attributes)

    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))

    def list_commands(self, ctx: Any) -> list[str]:
        return list(SUBCOMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> TyperCommand | None:
        """A command with only its name and summary, for the list in `--help` and for completion."""
        if (listed := SUBCOMMANDS.get(cmd_name)) is None:
            return None
        return TyperCommand(cmd_name, help=listed.summary, rich_help_panel=listed.panel)

    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[str | None, Any, list[str]]:
        name, _, rest = super().resolve_command(ctx, args)
        return name, self.commands[name] if name else None, rest
