"""Events and frames over ChirpStack's API: two streams a device, and nothing to set up."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from typing import Any

import grpc
import structlog
from chirpstack_api import api

from ns_plugin.chirpstack import event_log, frame_log, version
from ns_plugin.chirpstack.client import Client
from ns_plugin.chirpstack.entries import LATE_S, Batch, Entry, stream_time
from ns_plugin.chirpstack.merge import Merge
from ns_plugin.chirpstack.stream_health import RETRY_S, StreamHealth
from ns_plugin.core import Blind
from ns_plugin.errors import InputError, MalformedEvent

__all__ = ["RETRY_S", "GrpcSource"]

log = structlog.get_logger()

#: ChirpStack allows 200 streams on a connection, and a proxy may allow only 100.
DEVICES_PER_CONNECTION = 48
#: Streams begin by replaying their history, which takes no longer than this.
REPLAY_S = 30.0
#: Entries that come this soon after a stream opens count as replayed, whatever their time stamps.
FIRST_REPLY_S = 1.0
#: Streams that end sooner than this after ChirpStack accepted them have failed. Later, they were cut.
SETTLED_S = 2.0
MAX_BATCH = 2000


class GrpcSource:
    """Follows every device for which `wanted` is true, looking for new ones each `discovery_s`."""

    def __init__(
        self, client: Client, wanted: Callable[[str], bool], discovery_s: float, poll_s: float
    ) -> None:
        self._client, self._wanted, self._discovery_s, self._poll_s = client, wanted, discovery_s, poll_s
        self._channels: dict[grpc.aio.Channel, set[str]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._health = StreamHealth()
        self._entries = Merge()
        self._batch = Batch()
        self._room = asyncio.Event()

    async def batches(self, cursor: Mapping[str, str]) -> AsyncGenerator[Batch, None]:
        """The API cannot resume from a `cursor`: it replays, and the core ignores what it has seen."""
        await self._check_version()
        await self._discover(after_gap=True)
        discovery = asyncio.create_task(self._keep_discovering())
        try:
            while not discovery.done():
                await asyncio.sleep(self._poll_s)
                batch, self._batch = self._batch, Batch()
                batch.entries = list(self._entries.drain())
                batch.failing_devices = len(self._health.failures)
                batch.fault = self._health.fault(len(self._tasks))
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

    async def _check_version(self) -> None:
        await self._client.adr_algorithms()  # Fails if the server is down, which reflection would not show.
        minor = version.minor_of(await version.schema_fields(self._client))
        if version.is_too_old_for_grpc(minor):
            raise InputError(version.GRPC_REFUSED)
        if minor is None:
            log.info(
                f"cannot tell that ChirpStack is 4.{version.OLDEST_MINOR_FOR_GRPC} or later, as grpc needs"
            )

    async def _keep_discovering(self) -> None:
        while True:
            await asyncio.sleep(self._discovery_s)
            try:
                await self._discover()
            except grpc.aio.AioRpcError as error:
                log.warning("cannot list devices", cause=self._client.explain(error))

    async def _discover(self, after_gap: bool = False) -> None:
        found = {
            device.dev_eui
            for application in await self._client.list_applications()
            async for device in self._client.list_devices(application.id)
            if self._wanted(device.dev_eui)
        }
        gone, new = self._tasks.keys() - found, found - self._tasks.keys()
        for dev_eui in gone:
            self._tasks.pop(dev_eui).cancel()
            self._health.failures.pop(dev_eui, None)
        for devices in self._channels.values():
            devices -= gone
        for dev_eui in sorted(new):
            stub = api.InternalServiceStub(self._channel_for(dev_eui))
            self._tasks[dev_eui] = asyncio.create_task(self._follow(stub, dev_eui, after_gap))
        if gone or new:
            log.info("following devices", devices=len(found), new=len(new), gone=len(gone))

    def _channel_for(self, dev_eui: str) -> grpc.aio.Channel:
        spare = (
            channel for channel, devices in self._channels.items() if len(devices) < DEVICES_PER_CONNECTION
        )
        channel = next(spare, None) or self._client.open_channel()
        self._channels.setdefault(channel, set()).add(dev_eui)
        return channel

    async def _follow(self, stub: api.InternalServiceStub, dev_eui: str, after_gap: bool) -> None:
        """When either stream ends, both start over. `after_gap` says that other devices went unread too."""
        while True:
            opened, metadata = time.monotonic(), self._client.metadata
            events = stub.StreamDeviceEvents(
                api.StreamDeviceEventsRequest(dev_eui=dev_eui), metadata=metadata
            )
            frames = stub.StreamDeviceFrames(
                api.StreamDeviceFramesRequest(dev_eui=dev_eui), metadata=metadata
            )
            try:
                async with asyncio.TaskGroup() as group:
                    settled = group.create_task(self._settle(dev_eui, events, frames))
                    group.create_task(self._read(events, dev_eui, True, after_gap))
                    group.create_task(self._read(frames, dev_eui, False, after_gap))
            except* (grpc.aio.AioRpcError, EOFError) as errors:
                cause = _describe(errors.exceptions[0])
                if after_gap := settled.cancelled():
                    self._health.failed(dev_eui, cause)
                else:
                    self._health.was_cut(dev_eui, cause, time.monotonic() - opened)
            finally:
                events.cancel()
                frames.cancel()
            await self._health.wait_to_retry(dev_eui)

    async def _settle(self, dev_eui: str, *calls: Any) -> None:
        for call in calls:
            await call.initial_metadata()
        await asyncio.sleep(SETTLED_S)
        if any(call.done() for call in calls):  # Its reader has yet to get to the error, and will cancel us.
            await asyncio.Future()
        self._health.works(dev_eui)

    async def _read(self, call: Any, dev_eui: str, is_event: bool, after_gap: bool) -> None:
        opened, opened_at, first = time.monotonic(), time.time(), is_event
        async for item in call:
            while len(self._entries) >= MAX_BATCH:
                self._room.clear()
                await self._room.wait()
            open_s = time.monotonic() - opened
            entry = self._decode(dev_eui, item, is_event, replaying=open_s < REPLAY_S)
            if entry is None:
                continue
            at = entry.event.time
            if first:  # Whatever came before the history is gone.
                self._entries.add(Entry(dev_eui, Blind(at)))
                first = False
            if after_gap and is_event and (at < opened_at or open_s < FIRST_REPLY_S):
                self._batch.replayed_until = max(self._batch.replayed_until, at)
            self._entries.add(entry)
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


def _describe(error: BaseException) -> str:
    if isinstance(error, grpc.aio.AioRpcError):
        return " ".join(f"{error.code().name} {error.details() or ''}".replace(":", "").split())[:120]
    return "closed by the server"
