"""ChirpStack's applications, profiles and devices: finding them, editing them and reporting each edit."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import grpc
from chirpstack_api import api

from ns_plugin.chirpstack.client import Client, Kind
from ns_plugin.control.names import NotFound, is_called
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.trial import UNDO_TAG
from ns_plugin.errors import InputError

_NAMES_SHOWN = 10


class Member(NamedTuple):
    """A device as ChirpStack lists it. Before ChirpStack 4.12 the list has no tags."""

    dev_eui: str
    application_id: str
    profile_id: str
    tags: dict[str, str]
    last_seen: int = 0


async def list_members(client: Client, application_id: str) -> list[Member]:
    return [
        Member(
            item.dev_eui, application_id, item.device_profile_id, dict(item.tags), item.last_seen_at.seconds
        )
        async for item in client.list_devices(application_id)
    ]


async def list_profiles(client: Client) -> list[Any]:
    """The tenants' own profiles, without the global ones of the device repository."""
    return [
        profile
        for tenant_id in await client.tenant_ids()
        async for profile in client.pages(
            client.profiles.List, api.ListDeviceProfilesRequest(tenant_id=tenant_id, tenant_only=True)
        )
    ]


async def profile_ids(client: Client, members: Iterable[Member]) -> list[str]:
    """The tenants' profiles, and the global ones that `members` use."""
    return sorted({item.id for item in await list_profiles(client)} | {m.profile_id for m in members})


async def fetch(client: Client, kind: Kind, key: str) -> Any:
    try:
        return await client.get(kind, key)
    except grpc.aio.AioRpcError as error:
        if await client.is_gone(error):
            raise NotFound(f"ChirpStack has no {kind} {key} that the API key may see: check it") from None
        raise


def find(kind: Kind, wanted: str, items: Sequence[Any]) -> Any:
    """The one listed item with this name or id."""
    found = [item for item in items if is_called(wanted, item.id, item.name)]
    if len(found) > 1:
        found = [item for item in found if item.name == wanted] or found
    if len(found) > 1:
        ids = ", ".join(item.id for item in found[:_NAMES_SHOWN])
        raise InputError(f"{len(found)} {kind}s are called {wanted[:100]!r}: give one of their ids, {ids}")
    if not found:
        raise not_found(kind, wanted, items)
    return found[0]


def not_found(kind: Kind, wanted: str, items: Sequence[Any]) -> NotFound:
    names = ", ".join(sorted({repr(item.name) for item in items})[:_NAMES_SHOWN]) or "(there are none)"
    return NotFound(f"there is no {kind} {wanted[:100]!r}: give the name or id of one, such as {names}")


async def change(
    client: Client, kind: Kind, key: str, edit: Callable[[Any], None], dry_run: bool
) -> list[pb.Change]:
    """Edit a record, and say what that changed. One that has just been deleted needs no change."""
    try:
        if dry_run:
            before = await client.get(kind, key)
            edit(after := copy.deepcopy(before))
        else:
            before, after = await client.edit(kind, key, edit)
    except grpc.aio.AioRpcError as error:
        if not await client.is_gone(error):
            raise
        try:
            name = (await fetch(client, kind, key)).name
        except NotFound:
            return []
        raise InputError(
            f"the API key may not change {kind} {name!r}: use one that is not read-only"
        ) from None
    old, new = _fields(before), _fields(after)
    return [
        pb.Change(
            kind=kind, id=key, name=before.name, field=field, before=old.get(field), after=new.get(field)
        )
        for field in sorted(old | new)
        if old.get(field) != new.get(field)
    ]


def _fields(record: Any) -> dict[str, str]:
    return (
        {f"tag {key}": text for key, text in record.tags.items() if key != UNDO_TAG}
        | {f"variable {key}": text for key, text in getattr(record, "variables", {}).items()}
        | {"ADR algorithm": getattr(record, "adr_algorithm_id", "")}
    )
