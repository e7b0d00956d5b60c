"""The whole store to a file, and back into a store with any number of shards."""

import secrets
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from ns_plugin.chirpstack.entries import stream_time
from ns_plugin.errors import InputError
from ns_plugin.store import archive
from ns_plugin.store.archive import Devices, Header, ShardState
from ns_plugin.store.codec import RECORDS, CorruptRecord
from ns_plugin.store.shard import Changes
from ns_plugin.store.store import Store

_LEASE_S = 60


class Imported(NamedTuple):
    devices: int
    corrupt: int


async def export_state(store: Store, path: Path) -> int:
    """Returns the number of devices. The service may be running."""
    devices = 0
    with archive.writing(path) as add:
        add(Header(await store.paused()))
        # Cursors first: records that are ahead of theirs ignore the events that come again.
        for shard in store.shards:
            parts = [await shard.read(name) for name in ("progress", "gateways", "counts")]
            add(ShardState(*parts))
        for shard in store.shards:
            async for page in shard.scan():
                add(Devices(page))
                devices += len(page)
        if not devices:
            raise InputError("there is no state to export: check --redis-url, --key-prefix or --data-dir")
    return devices


async def import_state(store: Store, path: Path, *, replace: bool = False) -> Imported:
    """With `replace`, the file's devices take the place of those in the store; others stay."""
    rest = [item for item in archive.read(path) if not isinstance(item, Devices)]
    states = [item for item in rest if isinstance(item, ShardState)]
    if not states:
        raise InputError(f"{path} is damaged or cut short: use another copy")
    holder = f"import:{secrets.token_hex(8)}"
    try:
        await _hold(store, holder)
        if not replace and await anext(store.records(), None) is not None:
            raise InputError("this store has devices already: add --replace, or use another --key-prefix")
        imported = await _import_devices(store, path, holder)
        for shard in store.shards:
            await shard.commit(holder, _shard_changes(states, shard.number, len(store.shards)))
        if any(isinstance(item, Header) and item.paused for item in rest):
            await store.set_paused(True)
        return imported
    finally:
        for shard in store.shards:
            await shard.let_go(holder)


async def _hold(store: Store, holder: str) -> None:
    for shard in store.shards:
        if not await shard.hold(holder, _LEASE_S, take=True):
            raise InputError("a cdlora service is using this store: stop it first")


async def _import_devices(store: Store, path: Path, holder: str) -> Imported:
    devices = corrupt = 0
    for item in archive.read(path):
        if not isinstance(item, Devices):
            continue
        changes = {shard: Changes() for shard in store.shards}
        for dev_eui, raw in item.records.items():
            try:
                changes[store.shard_of(dev_eui)].records[dev_eui] = _restored(raw)
                devices += 1
            except CorruptRecord:
                corrupt += 1
        await _hold(store, holder)
        for shard, part in changes.items():
            await shard.commit(holder, part)
    return Imported(devices, corrupt)


def _restored(raw: bytes) -> bytes:
    """The record as it is imported. It may have been commanded since, so its lease is not relied on."""
    record = RECORDS.decode(raw)
    session = record.device.session
    if session.directive is not None:
        session.directive = structs.replace(session.directive, until=session.f_cnt)
    return RECORDS.encode(record)


def _shard_changes(states: Sequence[ShardState], number: int, shards: int) -> Changes:
    earliest = min(states, key=lambda state: stream_time(state.progress.get("event") or b"0-0"))
    totals = Counter[str]()
    for state in states[number::shards]:
        totals.update({key: int(total) for key, total in state.counts.items()})
    return Changes(
        gateways=states[number % len(states)].gateways,
        counts={key: b"%d" % total for key, total in totals.items()},
        progress=earliest.progress,
    )
