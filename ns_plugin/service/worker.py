"""One shard's uplinks: load the records, step the core, and store everything in one transaction."""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable, Mapping
from functools import lru_cache

import msgspec
import structlog
from msgspec import structs

from ns_plugin.chirpstack.entries import Batch, Entry, Origin
from ns_plugin.chirpstack.profiles import Profile
from ns_plugin.core import Arms, Device, Event, Network, Uplink, keep_score, step, unassign
from ns_plugin.core.state import TROUBLE
from ns_plugin.service import outbox
from ns_plugin.service.counts import Key, count
from ns_plugin.service.pairing import is_catching_up, pair, stop_waiting
from ns_plugin.service.patience import Patience
from ns_plugin.service.rules import Rules, trial_labels
from ns_plugin.service.transaction import Transaction
from ns_plugin.store.codec import GATEWAYS, CorruptRecord, Record
from ns_plugin.store.shard import RECORD_TTL_S, Shard

log = structlog.get_logger()

_Profiles = Mapping[str, Profile | None]
#: The most records that are kept in memory for devices with no event yet.
MAX_UNPLACED = 10_000


@lru_cache(maxsize=1 << 16)
def _field(key: Key) -> str:
    return msgspec.json.encode(key).decode()


class Worker:
    """Applies one shard's events.

    After any error its memory may be ahead of the store, so the caller drops it and loads a new one.
    """

    def __init__(self, shard: Shard, holder: str, rules: Rules, shards: int, tenant_id: str = "") -> None:
        """With a `tenant_id`, other tenants' devices are left out."""
        self.shard, self.rules, self.holder, self._tenant_id = shard, rules, holder, tenant_id
        self.network = Network(scale=shards)
        self.totals: dict[Key, int] = {}
        self.cursor: dict[str, str] = {}
        self.lag_s = 0.0
        #: Set when the outbox has grown.
        self.posted = asyncio.Event()
        self._lock = asyncio.Lock()
        self._reported: set[str] = set()
        self._patience = Patience()
        #: Records of devices seen only in the frame log. A frame names no tenant, so they are not stored
        #: until an event shows that the device is ours.
        self._unidentified: OrderedDict[str, Record] = OrderedDict()

    async def load(self) -> None:
        self.cursor = {name: value.decode() for name, value in (await self.shard.read("progress")).items()}
        self.network.blind_until = float(self.cursor.get("blind_until", 0))
        for key, total in (await self.shard.read("counts")).items():
            self.totals[tuple(msgspec.json.decode(key))] = int(total)
        for gateway_id, raw in (await self.shard.read("gateways")).items():
            try:
                self.network.gateways[gateway_id] = GATEWAYS.decode(raw)
            except CorruptRecord as error:
                log.error("corrupt state: starting this gateway afresh", gateway=gateway_id, cause=str(error))

    async def apply(self, batch: Batch, profiles: _Profiles) -> None:
        """Apply the batch, and store its results and its place in the streams in one transaction."""
        self.lag_s = batch.lag_s
        progress = {name: value for name, value in batch.cursor.items() if self.cursor.get(name) != value}
        overdue = self._patience.tick(backlog=batch.backlog)
        if not (batch.entries or batch.skipped or batch.blind_until or progress or overdue):
            return
        self.network.replayed_until = max(self.network.replayed_until, batch.replayed_until)
        last = {entry.dev_eui: entry for entry in batch.entries}
        async with self.transaction(last) as work:
            if batch.blind_until:
                self.network.blind_until = batch.blind_until
                progress["blind_until"] = repr(batch.blind_until)
            if batch.trimmed:
                log.warning(
                    "missed events: raise device_event_log_max_history and device_frame_log_max_history"
                )
                work.counts[()]["stream_gaps",] += 1
            for reason, skipped in batch.skipped.items():
                work.counts[()]["events_skipped", reason] += skipped
            records: dict[str, Record] = {}
            for entry in batch.entries:
                dev_eui = entry.dev_eui
                record = (
                    records.pop(dev_eui, None) or self._unidentified.pop(dev_eui, None) or work.get(dev_eui)
                )
                if self._tenant_id and self.is_foreign(entry):
                    work.counts[()]["events_skipped", "foreign"] += 1
                    work.delete(dev_eui, record)
                    record = Record()
                else:
                    self._take(work, record, entry, profiles)
                if entry is last[dev_eui]:
                    self._put(work, dev_eui, record)
                else:
                    records[dev_eui] = record
            work.changes.progress = {name: value.encode() for name, value in progress.items()}
        self.cursor |= progress
        await self._stop_waiting([dev_eui for dev_eui in overdue if self._patience.is_overdue(dev_eui)])

    def is_foreign(self, entry: Entry) -> bool:
        """Whether the entry is an event of another tenant's. A global profile serves them all."""
        return bool(self._tenant_id) and entry.tenant_id not in ("", self._tenant_id)

    async def forget_old_gateways(self) -> None:
        """Drop the state and counters of gateways that have been silent for as long as a record lives."""
        async with self._lock:
            gateways = self.network.gateways
            newest = max((gateway.time for gateway in gateways.values()), default=0.0)
            old = {name for name, gateway in gateways.items() if gateway.time < newest - RECORD_TTL_S}
            keys = [key for key in self.totals if key[0] == "channel_uplinks" and key[2] in old]
            await self.shard.forget("counts", list(map(_field, keys)))
            await self.shard.forget("gateways", list(old))
            for key in keys:
                del self.totals[key]
            for name in old:
                del gateways[name]
            self.network.touched -= old

    @contextlib.asynccontextmanager
    async def transaction(self, dev_euis: Iterable[str]) -> AsyncIterator[Transaction]:
        async with self._lock:
            wanted = list(dev_euis)
            work = Transaction(dict(zip(wanted, await self.shard.records(wanted), strict=True)), self.network)
            yield work
            await self._commit(work)

    async def _commit(self, work: Transaction) -> None:
        changes, network = work.changes, self.network
        totals = {key: self.totals.get(key, 0) + added for key, added in work.counts.flat().items()}
        changes.counts = {_field(key): b"%d" % total for key, total in totals.items()}
        changes.gateways = {name: GATEWAYS.encode(network.gateways[name]) for name in network.touched}
        network.touched.clear()
        await self.shard.commit(self.holder, changes)
        self.totals.update(totals)
        if changes.outbox:
            self.posted.set()

    async def _stop_waiting(self, dev_euis: list[str]) -> None:
        if not dev_euis:
            return
        async with self.transaction(dev_euis) as work:
            for dev_eui in dev_euis:
                record = work.get(dev_eui)
                self._patience.forget(dev_eui)
                self._run(work, dev_eui, record, stop_waiting(record))
                self._put(work, dev_eui, record)

    def _put(self, work: Transaction, dev_eui: str, record: Record) -> None:
        """Add the record to the transaction, and time the wait of any uplink that lacks its frame."""
        waiting = record.unpaired.events if record.unpaired and record.region else None
        if waiting:
            self._patience.watch(dev_eui, waiting[0].time)
            for place, event in enumerate(waiting):  # An application's payload is never stored.
                if isinstance(event, Uplink) and event.f_port != self.rules.defaults.control_port:
                    waiting[place] = structs.replace(event, data=b"")
        else:
            self._patience.forget(dev_eui)
        if record.region:
            work.put(dev_eui, record)
        else:
            self._unidentified[dev_eui] = record
            if len(self._unidentified) > MAX_UNPLACED:
                self._unidentified.popitem(last=False)

    def _take(self, work: Transaction, record: Record, entry: Entry, profiles: _Profiles) -> None:
        dev_eui, event, origin = entry.dev_eui, entry.event, entry.origin
        if origin is not None:
            profile = profiles[origin.profile_id]
            if profile is None:
                work.counts[()]["events_skipped", "foreign"] += 1
                return
            if event.time >= record.device.time:
                self._set_origin(dev_eui, record, origin, profile)
        elif record.unpaired and record.unpaired.events and is_catching_up(event, record.unpaired.events[0]):
            self._patience.forget(dev_eui)  # and begin the wait anew
        self._run(work, dev_eui, record, pair(record, event))

    def _run(self, work: Transaction, dev_eui: str, record: Record, events: Iterable[Event]) -> None:
        try:
            for event in events:
                if record.region:
                    self._step(work, dev_eui, record, event)
        except Exception:  # A bug met by one device must not stop the others, nor recur for ever.
            log.exception("internal error: starting this device afresh", dev_eui=dev_eui)
            work.start_afresh(record, "error")

    def _set_origin(self, dev_eui: str, record: Record, origin: Origin, profile: Profile) -> None:
        """Note the device's application, profile and tags. In a new region it is learnt again."""
        if origin == record.origin and profile == (record.region, record.uses_plugin, record.has_ts004_v2):
            return
        if record.region not in ("", profile.region):
            unassign(record.device, self.network)
            record.device = Device(has_variable=record.device.has_variable)
        record.origin, (record.region, record.uses_plugin, record.has_ts004_v2) = origin, profile
        for problem in self.rules.of(record).problems:
            # A wrong tag on an application is wrong for each of its devices: say it once.
            if problem not in self._reported and len(self._reported) < 1000:
                self._reported.add(problem)
                log.warning(problem, dev_eui=dev_eui, application=origin.application, effect="only observed")

    def _step(self, work: Transaction, dev_eui: str, record: Record, event: Event) -> None:
        device, region, ruling = record.device, self.rules.regions.get(record.region), self.rules.of(record)
        status = device.status
        outcome = step(device, event, region, ruling.options, self.network)
        arms = outcome.arms
        count(work.counts, self.rules.labels(record, ruling) + trial_labels(record), event, outcome, arms)
        if record.origin.trial or record.score:
            if arms is None and region is not None:  # A join, or an uplink that is left to stock ADR.
                arms = Arms(device, region, ruling.options, self.network)
            record.score = keep_score(record.score, record.origin.trial, arms, outcome)
        outbox.post(work.changes.outbox, dev_eui, outcome)
        is_copy = event.time > device.time if outcome.duplicate else device.session.counter_stuck
        if is_copy and isinstance(event, Uplink):
            outbox.recheck(work.changes.outbox, dev_eui, record)
        if states := outcome.command_states:
            log.debug("command", dev_eui=dev_eui, states=states, setting=device.commands[-1].setting)
        if device.status is not status and device.status in TROUBLE:
            log.warning("cannot steer this device", dev_eui=dev_eui, status=device.status)
