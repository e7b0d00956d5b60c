"""Decisions on their way to ChirpStack.

They are stored with the state that made them and written from there, so a crash loses none. Only
the newest of a kind is kept for a device, so an outage cannot build up a storm.
"""

import asyncio
import contextlib
import functools
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import grpc
import structlog
from chirpstack_api import api
from msgspec import structs

from node_sdk import frames
from ns_plugin.chirpstack.client import Client, Permit, Ts004Protected
from ns_plugin.core import Outcome
from ns_plugin.core.directive import VARIABLE
from ns_plugin.store.codec import RECORDS, CorruptRecord, Record
from ns_plugin.store.shard import Shard

if TYPE_CHECKING:
    from ns_plugin.service.worker import Worker

log = structlog.get_logger()

CONCURRENT_WRITES = 8
RETRY_S = 2.0
#: A profile is not read again within this time to see whether it has gained TS004 v2.
PROFILE_AGE_S = 10.0
#: Cut to this many words, our variable holds a device at its setting. Any further ones are a command,
#: with NbTrans last.
_LEASE_WORDS = 5


def post(outbox: dict[str, bytes], dev_eui: str, outcome: Outcome) -> None:
    if outcome.directive is not None:
        outbox[f"variable:{dev_eui}"] = outcome.directive.encode().encode()
    elif outcome.release:
        outbox[f"variable:{dev_eui}"] = b""
    if outcome.enqueue is not None:
        port, payload = outcome.enqueue
        outbox[f"enqueue:{dev_eui}"] = bytes([port]) + payload


def recheck(outbox: dict[str, bytes], dev_eui: str, record: Record) -> None:
    """After a frame counter was logged twice: read the device, in case it has gained `skip_fcnt_check`.

    Posting the variable's present value does that, since an unchanged record is not written back.
    """
    sdk, lease = record.device.sdk, record.device.session.directive
    repeats_for_us = lease is not None and record.device.session.setting.nb_trans > 1
    if (repeats_for_us or (sdk is not None and sdk.self_steered)) and not record.skips_f_cnt_check:
        outbox[f"variable:{dev_eui}"] = lease.encode().encode() if lease else b""


async def write_variable(
    client: Client, dev_eui: str, value: bytes, permit: Permit | None = None, if_skipping: bytes | None = None
) -> bool:
    """Set our variable, or with no `value` remove it. Returns the device's `skip_fcnt_check`.

    A device that has that flag gets `if_skipping` instead, where one is given.
    """

    def edit(device: api.Device) -> None:
        chosen = if_skipping if device.skip_fcnt_check and if_skipping is not None else value
        if chosen:
            device.variables[VARIABLE] = chosen.decode()
        else:
            device.variables.pop(VARIABLE, None)

    device, _ = await client.edit("device", dev_eui, edit, permit=permit, profile_age_s=PROFILE_AGE_S)
    return bool(device.skip_fcnt_check)


async def enqueue(
    client: Client, dev_eui: str, port: int, payload: bytes, permit: Permit | None = None
) -> bool:
    """Add a control frame behind whatever the application has queued. False if one of ours still waits.

    ChirpStack can only flush a whole queue, so the older frame stays and this one is dropped: the core
    repeats a Command until it is answered. Asking the queue itself makes a retry after a crash safe.
    """
    queue = await client.call(client.devices.GetQueue, api.GetDeviceQueueItemsRequest(dev_eui=dev_eui))
    if any(item.f_port == port and _is_ours(item.data) for item in queue.result):
        return False
    if permit is not None:
        await permit()
    item = api.DeviceQueueItem(dev_eui=dev_eui, f_port=port, data=payload)
    await client.call(client.devices.Enqueue, api.EnqueueDeviceQueueItemRequest(queue_item=item))
    return True


def _is_ours(payload: bytes) -> bool:
    try:
        frames.decode_downlink(payload)
    except frames.FrameError:
        return False
    return True


async def deliver(
    shard: Shard, client: Client, posted: asyncio.Event, results: Counter[str], worker: "Worker | None" = None
) -> None:
    """Empty the outbox whenever it is `posted` to, for ever."""
    while True:
        posted.clear()
        tried = await write_some(shard, client, worker)
        results.update(tried)
        if not tried:
            await posted.wait()
        elif set(tried) == {"failed"}:
            await asyncio.sleep(RETRY_S)


async def write_some(shard: Shard, client: Client, worker: "Worker | None" = None) -> list[str]:
    """The result of each write that was tried; none if the outbox is empty.

    With its `worker`, a write needs the shard's lease, and records learn of `skip_fcnt_check`.
    """
    items = await shard.unsent(CONCURRENT_WRITES)
    writes = _Writes(client, worker, await _records(shard, items) if worker else {})
    tried = []
    for result in await asyncio.gather(*map(writes.write, items, items.values()), return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
        tried.append(result)
    if worker is not None and writes.new_flags:
        async with worker.transaction(writes.new_flags) as work:
            for dev_eui, record in work.each():
                record.skips_f_cnt_check = writes.new_flags[dev_eui]
    await shard.mark_sent(
        {key: items[key] for key, result in zip(items, tried, strict=True) if result != "failed"}
    )
    return tried


async def _records(shard: Shard, items: Mapping[str, bytes]) -> dict[str, Record]:
    dev_euis, records = [key.partition(":")[2] for key in items], {}
    for dev_eui, raw in zip(dev_euis, await shard.records(dev_euis), strict=True):
        with contextlib.suppress(CorruptRecord):
            records[dev_eui] = RECORDS.decode(raw or b"")
    return records


class _Writes:
    """One group of concurrent writes from the outbox."""

    def __init__(self, client: Client, worker: "Worker | None", records: Mapping[str, Record]) -> None:
        self._client, self._worker, self._records = client, worker, records
        self._permit = functools.partial(worker.shard.lease_left_s, worker.holder) if worker else None
        #: DevEUI -> its `skip_fcnt_check`, where that is not what its record says.
        self.new_flags: dict[str, bool] = {}

    async def write(self, key: str, value: bytes) -> str:
        client, (kind, _, dev_eui) = self._client, key.partition(":")
        try:
            try:
                if kind == "enqueue":
                    await self._enqueue(dev_eui, value[0], value[1:])
                else:
                    await self._write_variable(dev_eui, value)
            except Ts004Protected as error:
                log.warning("did not write", dev_eui=dev_eui, cause=str(error))
                return "refused"
            except grpc.aio.AioRpcError as error:
                if error.code() is not grpc.StatusCode.INVALID_ARGUMENT and not await client.is_gone(error):
                    raise
                log.warning(
                    "cannot write: the device is gone, or the API key may not change it", dev_eui=dev_eui
                )
                return "refused"
        except grpc.aio.AioRpcError as error:
            log.debug("write failed, will retry", dev_eui=dev_eui, cause=client.explain(error))
            return "failed"
        return "written"

    async def _enqueue(self, dev_eui: str, port: int, payload: bytes) -> None:
        """A device that steers itself has no variable, so this is where its `skip_fcnt_check` is read."""
        if dev_eui in self._records:
            self._note_flag(dev_eui, (await self._client.get("device", dev_eui)).skip_fcnt_check)
        await enqueue(self._client, dev_eui, port, payload, self._permit)

    async def _write_variable(self, dev_eui: str, value: bytes) -> None:
        """Write it, but leave out a command for repeats if the device turns out to have `skip_fcnt_check`.

        No event shows that flag, so the core may have decided without knowing of it.
        """
        record, if_skipping = self._records.get(dev_eui), None
        if record is not None and self._worker is not None:
            most = self._worker.rules.of(structs.replace(record, skips_f_cnt_check=True)).options.max_nb_trans
            words = value.split()
            if len(words) > _LEASE_WORDS and int(words[-1]) > most:
                if_skipping = b" ".join(words[:_LEASE_WORDS])
        skips = await write_variable(self._client, dev_eui, value, self._permit, if_skipping)
        self._note_flag(dev_eui, skips)

    def _note_flag(self, dev_eui: str, skips: bool) -> None:
        if dev_eui in self._records and skips != self._records[dev_eui].skips_f_cnt_check:
            self.new_flags[dev_eui] = skips
