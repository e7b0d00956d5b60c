"""`cdlora export` and `cdlora import`."""

from pathlib import Path
from typing import Annotated

import typer

from ns_plugin.cli.settings import STORE, with_settings
from ns_plugin.cli.stored import on_store
from ns_plugin.service.settings import Settings


@with_settings(*STORE)
def export(settings: Settings, file: Annotated[Path, typer.Argument(help="The backup to write.")]) -> None:
    """Save all that was learnt to a file. The service may be running."""
    from ns_plugin.store.backup import export_state

    devices = on_store(settings, lambda store: export_state(store, file))
    print(f"Saved {devices} devices to {file}")


@with_settings(*STORE)
def import_(
    settings: Settings,
    file: Annotated[Path, typer.Argument(help="A file from `cdlora export`.")],
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite devices that are there.")] = False,
) -> None:
    """Load a backup, with the service stopped. The number of shards may differ."""
    from ns_plugin.store.backup import import_state

    devices, corrupt = on_store(
        settings, lambda store: import_state(store, file, replace=replace), create=True
    )
    print(f"Loaded {devices} devices" + (f"; {corrupt} were corrupt and start afresh" if corrupt else ""))
