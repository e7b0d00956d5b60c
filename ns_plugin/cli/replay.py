"""`cdlora replay`. Its modules are imported late, so other commands start fast."""

from pathlib import Path
from typing import Annotated

import typer

from ns_plugin.cli.arguments import Json
from ns_plugin.cli.simulate import Target, core_options
from ns_plugin.errors import InputError

DEFAULT_REPORT = Path("cdlora-replay.html")


def replay(
    files: Annotated[
        list[str],
        typer.Argument(
            help="Logs of ChirpStack, The Things Stack or Helium: files, folders, archives or - (stdin)."
        ),
    ],
    target_pdr: Target = None,
    region: Annotated[
        str | None, typer.Option(help="Such as EU868 or AS923-2.", show_default="from the log")
    ] = None,
    radio: Annotated[
        str | None, typer.Option(help="generic, sx1261 or sx1262.", show_default="the region's usual one")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many devices to print, worst first.")] = 20,
    html: Annotated[
        Path | None,
        typer.Option(help="Where to write the report.", show_default=f"{DEFAULT_REPORT}; none with --json"),
    ] = None,
    as_json: Json = False,
    margin_db: Annotated[
        float, typer.Option(help="The least dB to keep above the demodulation floor.", show_default="none")
    ] = 0.0,
    battery_mah_per_year: Annotated[
        float, typer.Option(help="The most that a radio may draw.", show_default="no limit")
    ] = 0.0,
) -> None:
    """Read a saved event log, and say what each device loses and what setting would serve it best."""
    from msgspec import structs

    from ns_plugin.core import REGIONS, region_named
    from ns_plugin.core.options import MAX_MARGIN_DB
    from ns_plugin.replay import summary
    from ns_plugin.replay.advice import verdicts
    from ns_plugin.replay.files import display_name
    from ns_plugin.replay.log import open_log
    from ns_plugin.replay.study import study
    from ns_plugin.report import page, terminal
    from ns_plugin.textfile import printable

    if not 0 <= margin_db <= MAX_MARGIN_DB:
        raise InputError(f"--margin-db is {margin_db:g}: use 0 to {MAX_MARGIN_DB}")
    if not battery_mah_per_year >= 0:
        raise InputError(f"--battery-mah-per-year is {battery_mah_per_year:g}: use 0, for no limit, or more")
    options = structs.replace(
        core_options(target_pdr, radio), margin_db=margin_db, battery_mah_per_year=battery_mah_per_year
    )
    plan = None if region is None else region_named(region)
    if region is not None and plan is None:
        raise InputError(f"--region is {region!r}: use one of {', '.join(REGIONS)}")
    html = html or (None if as_json else DEFAULT_REPORT)
    if html:
        page.check_writable(html, files)
    with (
        terminal.progress_bar("Reading") as update,
        open_log(files, lambda count: update(None, f"Read {count:,} events")) as log,
    ):
        result = study(log, options, plan, lambda done: update(done, "Replaying"))
    found = verdicts(result)
    name = (
        printable(Path(display_name(files[0])).absolute().name) if len(files) == 1 else f"{len(files)} files"
    )
    if html:
        from ns_plugin.replay.report import report

        page.write(html, report(result, found, name))
    if as_json:
        terminal.show_json(summary.as_json(result, found) | {"report": html and printable(str(html))})
        return
    terminal.show(f"{name}: {summary.describe(result)}", *summary.for_terminal(result, found, limit))
    terminal.show(f"Report: {html}")
