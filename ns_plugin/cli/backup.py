"""`cdlora export` and `cdlora import`."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ns_plugin.cli.settings import STORE, with_settings
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings

if TYPE_CHECKING:
    from ns_plugin.store.store import Store

_T = TypeVar("_T")


@with_settings(*STORE)
def export(settings: Settings, file: Annotated[Path, typer.Argument(help="The backup to write.")]) -> None:
    """Save all that was learnt to a file. The service may be running."""
    from ns_plugin.store.backup import export_state

    print(f"Saved {_on_store(settings, lambda store: export_state(store, file))} devices to {file}")


@with_settings(*STORE)
def import_(
    settings: Settings,
    file: Annotated[Path, typer.Argument(help="A file from `cdlora export`.")],
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite devices that are there.")] = False,
) -> None:
    """Load a backup, with the service stopped. The number of shards may differ."""
    from ns_plugin.store.backup import import_state

    devices, corrupt = _on_store(settings, lambda store: import_state(store, file, replace=replace))
    print(f"Loaded {devices} devices" + (f"; {corrupt} were corrupt and start afresh" if corrupt else ""))


def _on_store(settings: Settings, work: Callable[["Store"], Awaitable[_T]]) -> _T:
    from ns_plugin.service.connections import open_store
    from ns_plugin.store.connect import REDIS_ERRORS

    async def run() -> _T:
        async with open_store(settings) as store:
            return await work(store)

    try:
        return asyncio.run(run())
    except REDIS_ERRORS as error:
        raise InputError(f"Redis failed ({error}): put that right, and run this again") from None
