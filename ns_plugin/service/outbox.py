"""Decisions on their way to ChirpStack.

They are stored with the state that made them and written from there, so a crash loses none. Only
the newest of a kind is kept for a device, so an outage cannot build up a storm.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable

import grpc
import structlog
from chirpstack_api import api

from node_sdk import frames
from ns_plugin.chirpstack.client import Client
from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.outcome import Outcome
from ns_plugin.store.shard import Shard

log = structlog.get_logger()

CONCURRENT_WRITES = 8
RETRY_S = 2.0


def post(outbox: dict[str, bytes], dev_eui: str, outcome: Outcome) -> None:
    if outcome.directive is not None:
        outbox[f"variable:{dev_eui}"] = outcome.directive.encode().encode()
    elif outcome.release:
        outbox[f"variable:{dev_eui}"] = b""
    if outcome.enqueue is not None:
        port, payload = outcome.enqueue
        outbox[f"enqueue:{dev_eui}"] = bytes([port]) + payload


async def write_variable(client: Client, dev_eui: str, value: bytes) -> None:
    """Set our variable, or with no `value` remove it."""

    def edit(device: api.Device) -> None:
        if value:
            device.variables[VARIABLE] = value.decode()
        else:
            device.variables.pop(VARIABLE, None)

    await client.edit("device", dev_eui, edit)


async def enqueue(client: Client, dev_eui: str, port: int, payload: bytes) -> bool:
    """Add a control frame behind whatever the application has queued. False if one of ours still waits.

    ChirpStack can only flush a whole queue, so the older frame stays and this one is dropped: the core
    repeats a Command until it is answered. Asking the queue itself makes a retry after a crash safe.
    """
    queue = await client.call(client.devices.GetQueue, api.GetDeviceQueueItemsRequest(dev_eui=dev_eui))
    if any(item.f_port == port and _is_ours(item.data) for item in queue.result):
        return False
    item = api.DeviceQueueItem(dev_eui=dev_eui, f_port=port, data=payload)
    await client.call(client.devices.Enqueue, api.EnqueueDeviceQueueItemRequest(queue_item=item))
    return True


def _is_ours(payload: bytes) -> bool:
    try:
        frames.decode_downlink(payload)
    except frames.FrameError:
        return False
    return True


async def _write_frame(client: Client, dev_eui: str, value: bytes) -> None:
    await enqueue(client, dev_eui, value[0], value[1:])


_WRITERS: dict[str, Callable[[Client, str, bytes], Awaitable[None]]] = {
    "variable": write_variable,
    "enqueue": _write_frame,
}


async def deliver(shard: Shard, client: Client, posted: asyncio.Event, results: Counter[str]) -> None:
    """Empty the outbox whenever it is `posted` to, for ever."""
    while True:
        posted.clear()
        fates = await write_some(shard, client)
        results.update(fates)
        if not fates:
            await posted.wait()
        elif set(fates) == {"failed"}:
            await asyncio.sleep(RETRY_S)


async def write_some(shard: Shard, client: Client) -> list[str]:
    """The fate of each write that was tried; none if the outbox is empty."""
    items = await shard.unsent(CONCURRENT_WRITES)
    fates = await asyncio.gather(*(_write(client, key, value) for key, value in items.items()))
    await shard.mark_sent(
        {key: items[key] for key, fate in zip(items, fates, strict=True) if fate != "failed"}
    )
    return fates


async def _write(client: Client, key: str, value: bytes) -> str:
    kind, _, dev_eui = key.partition(":")
    try:
        try:
            await _WRITERS[kind](client, dev_eui, value)
        except grpc.aio.AioRpcError as error:
            if error.code() is not grpc.StatusCode.INVALID_ARGUMENT and not await client.is_gone(error):
                raise
            log.warning("cannot write: the device is gone, or the API key may not change it", dev_eui=dev_eui)
            return "refused"
    except grpc.aio.AioRpcError as error:
        log.debug("write failed, will retry", dev_eui=dev_eui, cause=client.explain(error))
        return "failed"
    return "written"
