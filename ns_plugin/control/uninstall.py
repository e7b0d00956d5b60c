"""Removes from ChirpStack everything that cdlora wrote."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

from ns_plugin.chirpstack.client import TS004_TAG, Client, Kind, Ts004Protected
from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.control import inventory, journal
from ns_plugin.control.applied_plans import still_applied
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import release_frame
from ns_plugin.service import outbox
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.store.store import Store

#: Every replica looks at the pause switch once a second.
PAUSE_S = 1.5
#: Beyond `discovery_s`: for a service's look at the profiles, and for the writes that it has in hand.
NOTICE_S = 2.0
MAX_SWEEPS = 4

_Item = tuple[Kind, str]


class Uninstall:
    """Each write stands alone, so a run that is cut short can simply be repeated.

    Two things keep a service from writing again. With its `store`, it is paused. And no service steers
    a device whose profile does not select the plugin, which it sees within `discovery_s`. We wait for
    that unless we are `in_service`, as only then is the store sure to be the service's.
    """

    def __init__(
        self, client: Client, store: Store | None, discovery_s: float, *, in_service: bool, dry_run: bool
    ) -> None:
        self._client, self._store, self._in_service = client, store, in_service
        self._notice_s = math.ceil(discovery_s + NOTICE_S)
        self.report = pb.Report(dry_run=dry_run)
        self._protected: set[str] = set()

    async def run(self) -> AsyncIterator[pb.Progress]:
        client, report = self._client, self.report
        yield pb.Progress(step="Listing devices")
        applications = [application.id for application in await client.list_applications()]
        members = [member for key in applications for member in await inventory.list_members(client, key)]
        profiles: list[_Item] = [("profile", key) for key in await inventory.profile_ids(client, members)]
        if not report.dry_run:
            yield pb.Progress(step="Pausing")
            await self._with_store(_pause)
        async for progress in self._sweep("Returning profiles to stock ADR", profiles, self._deselect):
            yield progress
        if report.changes and not (report.dry_run or self._in_service):
            for waited in range(self._notice_s):
                step = "Waiting for any running service to notice"
                yield pb.Progress(step=step, done=waited, total=self._notice_s)
                await asyncio.sleep(1)
        items: list[_Item] = [("device", member.dev_eui) for member in members]
        items += [("application", key) for key in applications]
        async for progress in self._restore(items + profiles):
            yield progress
        if self._protected:
            report.warnings.append(
                f"{len(self._protected)} devices, such as {min(self._protected)}, keep our variable or tags, "
                "which now do nothing: a write would zero their TS004 v2 session counters. To allow that, "
                f"tag their profile {TS004_TAG} = true, and run this again"
            )
        await self._with_store(lambda store: self._free_sdk_devices(store, {m.dev_eui for m in members}))
        await self._with_store(self._mention_channel_plans)
        if self._store is None:
            report.warnings.append(
                "the service's state was not reached, so it is not paused, and SDK devices were not told: "
                "they drop our channels and limits by themselves within 1,024 uplinks"
            )
        yield pb.Progress(report=report)

    async def _mention_channel_plans(self, store: Store) -> None:
        self.report.warnings.extend(await still_applied(store))

    async def _with_store(self, use: Callable[[Store], Awaitable[None]]) -> None:
        """A Redis that is down or full must not prevent an uninstall."""
        try:
            if self._store is not None:
                await use(self._store)
        except REDIS_ERRORS:
            self._store, self._in_service = None, False

    def _deselect(self, profile: Any) -> None:
        if self._client.tenant_id in ("", profile.tenant_id):
            journal.deselect_plugin(profile)
        elif profile.adr_algorithm_id == PLUGIN_ID:
            self.report.warnings.append(
                f"the global profile {profile.name!r} still selects the plugin: an admin must change that"
            )

    def _restore_own(self, record: Any) -> None:
        if self._client.tenant_id in ("", getattr(record, "tenant_id", self._client.tenant_id)):
            journal.restore(record)

    async def _restore(self, items: Sequence[_Item]) -> AsyncIterator[pb.Progress]:
        """A write of the service's that was under way can cross ours, so sweep until one finds nothing."""
        for sweep in range(MAX_SWEEPS):
            found = len(self.report.changes)
            async for progress in self._sweep("Checking" if sweep else "Restoring", items, self._restore_own):
                yield progress
            if self.report.dry_run or len(self.report.changes) == found:
                return
        self.report.warnings.append("something keeps writing cdlora's variables: stop it, and run this again")

    async def _sweep(
        self, step: str, items: Sequence[_Item], edit: Callable[[Any], None]
    ) -> AsyncIterator[pb.Progress]:
        for done in range(0, len(items), outbox.CONCURRENT_WRITES):
            yield pb.Progress(step=step, done=done, total=len(items))
            writes = (self._change(*item, edit) for item in items[done : done + outbox.CONCURRENT_WRITES])
            for changes in await asyncio.gather(*writes, return_exceptions=True):
                if isinstance(changes, BaseException):
                    raise changes
                self.report.changes.extend(changes)

    async def _change(self, kind: Kind, key: str, edit: Callable[[Any], None]) -> list[pb.Change]:
        client, dry_run = self._client, self.report.dry_run
        try:
            changes = await inventory.change(client, kind, key, edit, dry_run)
            if changes and dry_run and kind == "device":
                await client.check_ts004(await client.get(kind, key))
        except Ts004Protected:
            self._protected.add(key)
            return []
        return changes

    async def _free_sdk_devices(self, store: Store, dev_euis: set[str]) -> None:
        told = busy = 0
        async for dev_eui, record in store.records():
            if dev_eui in dev_euis and (frame := release_frame(record.device)):
                queued = self.report.dry_run or await outbox.enqueue(self._client, dev_eui, *frame)
                told, busy = told + queued, busy + (not queued)
        if told:
            self.report.warnings.append(
                f"{told} SDK devices get one last frame, which returns them to their firmware's own mode"
            )
        if busy:
            self.report.warnings.append(
                f"{busy} SDK devices have a frame of ours waiting: run this again once they have sent"
            )


async def _pause(store: Store) -> None:
    await store.set_paused(True)
    await asyncio.sleep(PAUSE_S)
    # Decisions that were made before the pause would be written even by a paused service.
    for shard in store.shards:
        unsent = list((await shard.read("outbox")).items())
        for start in range(0, len(unsent), 1000):
            await shard.mark_sent(dict(unsent[start : start + 1000]))
