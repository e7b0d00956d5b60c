"""Events and frames over ChirpStack's API: two streams a device, and nothing to set up."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Mapping

import grpc
import structlog
from chirpstack_api import api

from ns_plugin.chirpstack import event_log, frame_log
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.entries import LATE_S, Batch, Entry, stream_time
from ns_plugin.chirpstack.merge import Merge
from ns_plugin.core.events import Blind
from ns_plugin.errors import MalformedEvent

log = structlog.get_logger()

#: ChirpStack allows 200 streams on a connection, and a proxy may allow only 100.
DEVICES_PER_CONNECTION = 48
#: Streams begin by replaying their history, which takes no longer than this.
REPLAY_S = 30.0
RETRY_S = 3.0
MAX_BATCH = 2000


class GrpcSource:
    """Follows every device for which `wanted` is true, looking for new ones each `discovery_s`."""

    def __init__(
        self, client: Client, wanted: Callable[[str], bool], discovery_s: float, poll_s: float
    ) -> None:
        self._client, self._wanted, self._discovery_s, self._poll_s = client, wanted, discovery_s, poll_s
        self._channels: dict[grpc.aio.Channel, set[str]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._waiting: dict[str, Merge] = {}
        self._batch = Batch()
        self._room = asyncio.Event()

    async def batches(self, cursor: Mapping[str, str]) -> AsyncGenerator[Batch, None]:
        """The API cannot resume from a `cursor`: it replays, and the core ignores what it has seen."""
        await self._discover()
        discovery = asyncio.create_task(self._keep_discovering())
        try:
            while not discovery.done():
                await asyncio.sleep(self._poll_s)
                for dev_eui, merge in list(self._waiting.items()):
                    self._release(dev_eui, merge)
                batch, self._batch = self._batch, Batch()
                self._room.set()
                if batch.entries:
                    batch.lag_s = max(0.0, time.time() - max(entry.event.time for entry in batch.entries))
                yield batch
            await discovery
        finally:
            tasks = (discovery, *self._tasks.values())
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for channel in self._channels:
                await channel.close(None)

    async def _keep_discovering(self) -> None:
        while True:
            await asyncio.sleep(self._discovery_s)
            try:
                await self._discover()
            except grpc.aio.AioRpcError as error:
                log.warning("cannot list devices", cause=self._client.explain(error))

    async def _discover(self) -> None:
        found = {
            device.dev_eui
            for application in await self._client.list_applications()
            async for device in self._client.list_devices(application.id)
            if self._wanted(device.dev_eui)
        }
        gone, new = self._tasks.keys() - found, found - self._tasks.keys()
        for dev_eui in gone:
            self._tasks.pop(dev_eui).cancel()
        for devices in self._channels.values():
            devices -= gone
        for dev_eui in sorted(new):
            self._tasks[dev_eui] = asyncio.create_task(self._follow(dev_eui, self._channel_for(dev_eui)))
        if gone or new:
            log.info("following devices", devices=len(found), new=len(new), gone=len(gone))

    def _channel_for(self, dev_eui: str) -> grpc.aio.Channel:
        spare = (
            channel for channel, devices in self._channels.items() if len(devices) < DEVICES_PER_CONNECTION
        )
        channel = next(spare, None) or self._client.open_channel()
        self._channels.setdefault(channel, set()).add(dev_eui)
        return channel

    async def _follow(self, dev_eui: str, channel: grpc.aio.Channel) -> None:
        """When either stream ends, both start over, so that their histories line up again."""
        stub = api.InternalServiceStub(channel)
        while True:
            merge = Merge()
            try:
                async with asyncio.TaskGroup() as group:
                    for is_event in (True, False):
                        group.create_task(self._read(stub, dev_eui, is_event, merge))
            except* (grpc.aio.AioRpcError, EOFError):
                log.debug("stream ended", dev_eui=dev_eui)
            finally:
                self._waiting.pop(dev_eui, None)
            await asyncio.sleep(RETRY_S)

    async def _read(self, stub: api.InternalServiceStub, dev_eui: str, is_event: bool, merge: Merge) -> None:
        if is_event:
            method, request = stub.StreamDeviceEvents, api.StreamDeviceEventsRequest(dev_eui=dev_eui)
        else:
            method, request = stub.StreamDeviceFrames, api.StreamDeviceFramesRequest(dev_eui=dev_eui)
        call, opened, first = method(request, metadata=self._client.metadata), time.monotonic(), is_event
        try:
            async for item in call:
                while len(self._batch.entries) >= MAX_BATCH:
                    self._room.clear()
                    await self._room.wait()
                entry = self._decode(dev_eui, item, is_event, replaying=time.monotonic() - opened < REPLAY_S)
                if entry is None:
                    continue
                if first:  # Whatever came before the history is gone.
                    self._batch.entries.append(Entry(dev_eui, Blind(entry.event.time)))
                    first = False
                merge.add(entry, is_event, time.monotonic())
                self._release(dev_eui, merge)
        finally:
            call.cancel()
        raise EOFError

    def _decode(self, dev_eui: str, item: api.LogItem, is_event: bool, replaying: bool) -> Entry | None:
        try:
            at = stream_time(item.id)
            if is_event:
                # Only a replay is judged by our clock, so that a skewed one cannot stop all steering.
                return event_log.from_log_item(item, at, late=replaying and time.time() - at > LATE_S)
            return frame_log.from_log_item(dev_eui, item, at)
        except (MalformedEvent, ValueError) as error:
            log.warning("skipped a malformed event", dev_eui=dev_eui, cause=str(error)[:200])
            self._batch.skip("malformed")
            return None

    def _release(self, dev_eui: str, merge: Merge) -> None:
        self._batch.entries.extend(merge.drain(time.monotonic()))
        if merge:
            self._waiting[dev_eui] = merge
        else:
            self._waiting.pop(dev_eui, None)
