"""For commands that work on the stored state itself, with or without a running service."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings

if TYPE_CHECKING:
    from ns_plugin.store.store import Store

_T = TypeVar("_T")


def on_store(settings: Settings, work: Callable[["Store"], Awaitable[_T]], *, create: bool = False) -> _T:
    """Without `create`, only `work` writes to it."""
    from ns_plugin.service.connections import open_store
    from ns_plugin.store.connect import REDIS_ERRORS

    async def run() -> _T:
        async with open_store(settings, create=create) as store:
            return await work(store)

    try:
        return asyncio.run(run())
    except REDIS_ERRORS as error:
        raise InputError(f"Redis failed ({error}): put that right, and run this again") from None
