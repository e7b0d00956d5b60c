"""This process's share of the shards, agreed with any others through leases in Redis alone."""

import asyncio
import contextlib
import math
import secrets

import structlog

from ns_plugin.service.runner import Context, Runner
from ns_plugin.store.connect import REDIS_ERRORS

log = structlog.get_logger()


class Replica:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.runners: dict[int, Runner] = {}
        self._name = secrets.token_hex(8)
        self._fault = "starting"

    @property
    def fault(self) -> str:
        """Why this replica is not ready, or empty. One with no shard stands by, and is ready."""
        return self._fault or next(
            (runner.fault for runner in list(self.runners.values()) if runner.fault), ""
        )

    async def run(self, stopping: asyncio.Event) -> None:
        try:
            while not stopping.is_set():
                try:
                    await self._tick()
                    self._fault = ""
                except REDIS_ERRORS as error:
                    if (fault := f"Redis failed: {error}") != self._fault:
                        log.error("waiting to resume", cause=fault)
                    self._fault = fault
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), min(1.0, self.context.settings.takeover_s / 5))
        finally:
            self._fault = "stopping"
            await asyncio.gather(*map(self._give_up, list(self.runners)))
            with contextlib.suppress(*REDIS_ERRORS):
                await self.context.store.leave(self._name)

    async def _tick(self) -> None:
        store, seconds = self.context.store, self.context.settings.takeover_s
        if store.failure is not None:
            raise store.failure
        for number, runner in list(self.runners.items()):
            if runner.task.done():
                runner.task.result()  # a bug ends the process rather than one shard in silence
            if runner.task.done() or not await runner.shard.hold(runner.holder, seconds, take=False):
                runner.task.cancel()
                await self._give_up(number)
        await store.check()
        self.context.rules.paused = await store.paused()
        share = math.ceil(len(store.shards) / await store.heartbeat(self._name, seconds))
        if len(self.runners) > share:
            await self._give_up(max(self.runners))
        for shard in store.shards:
            if len(self.runners) < share and shard.number not in self.runners:
                # A new name each time, so that work left over from an earlier lease cannot be stored.
                holder = f"{self._name}:{secrets.token_hex(4)}"
                if await shard.hold(holder, seconds, take=True):
                    log.info("took a shard", shard=shard.number, of=len(store.shards))
                    self.runners[shard.number] = Runner(self.context, shard, holder)

    async def _give_up(self, number: int) -> None:
        runner = self.runners[number]
        await runner.stop()
        del self.runners[number]
        with contextlib.suppress(*REDIS_ERRORS):
            await runner.shard.let_go(runner.holder)
