"""`cdlora doctor`."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from ns_plugin.cli import show
from ns_plugin.cli.arguments import Json
from ns_plugin.cli.settings import CHIRPSTACK, CONTROL, SOURCE, STORE, with_settings
from ns_plugin.doctor.finding import Finding
from ns_plugin.service.settings import Settings

_COLOURS = {"ok": "green", "warn": "yellow", "fail": "red", "unknown": "blue"}
_INDENT = 20


@with_settings(*CHIRPSTACK, *SOURCE, *STORE, *CONTROL)
def doctor(
    settings: Settings,
    chirpstack_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Check the region blocks in chirpstack.toml's folder too."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check the set-up, and say how to fix what is wrong. Exits 1 if a check fails.

    It takes the service's settings, needs no running service, and changes nothing.
    """
    import msgspec

    from ns_plugin.doctor.examine import examine

    findings = []

    async def collect() -> None:
        async for finding in examine(settings, chirpstack_dir and Path(os.path.expanduser(chirpstack_dir))):
            findings.append(finding)
            if not as_json:
                _print(finding)

    asyncio.run(collect())
    healthy = all(finding.result != "fail" for finding in findings)
    if as_json:
        show.print_json({"ok": healthy, "checks": msgspec.to_builtins(findings)})
    raise typer.Exit(0 if healthy else 1)


def _print(finding: Finding) -> None:
    lines = show.wrap(finding.detail, _INDENT) + show.wrap(finding.fix and f"Fix: {finding.fix}", _INDENT)
    label = typer.style(f"{finding.result:<8}", fg=_COLOURS[finding.result])
    typer.echo(f"{label}{finding.check:<{_INDENT - 8}}" + ("\n" + " " * _INDENT).join(lines))
