"""The records, counters and writes that one commit to the store will hold."""

from collections.abc import Iterator

import structlog

from ns_plugin.core import Device, Network, unassign
from ns_plugin.service.counts import Counts
from ns_plugin.store.codec import RECORDS, CorruptRecord, Record
from ns_plugin.store.shard import Changes

log = structlog.get_logger()


class Transaction:
    """`get` decodes a record and `put` encodes it. Handling few at a time keeps them in the CPU's cache."""

    def __init__(self, stored: dict[str, bytes | None], network: Network | None = None) -> None:
        self._network = network or Network()
        self.counts = Counts()
        self.changes = Changes()
        self._stored = stored

    def get(self, dev_eui: str) -> Record:
        """The record as it was stored, or a new one."""
        raw = self._stored[dev_eui]
        if raw is None:
            return Record()
        try:
            return RECORDS.decode(raw)
        except CorruptRecord as error:
            log.error("corrupt state: starting this device afresh", dev_eui=dev_eui, cause=str(error))
            self.start_afresh(record := Record(), "corrupt")
            return record

    def put(self, dev_eui: str, record: Record) -> None:
        self.changes.records[dev_eui] = RECORDS.encode(record)

    def is_stored(self, dev_eui: str) -> bool:
        return self._stored[dev_eui] is not None

    def delete(self, dev_eui: str, record: Record) -> None:
        unassign(record.device, self._network)
        if self.is_stored(dev_eui):
            self.changes.records[dev_eui] = b""

    def each(self) -> Iterator[tuple[str, Record]]:
        """Every record that exists. Each is `put` when the next is asked for."""
        for dev_eui, raw in self._stored.items():
            if raw is not None:
                yield dev_eui, (record := self.get(dev_eui))
                self.put(dev_eui, record)

    def start_afresh(self, record: Record, reason: str) -> None:
        unassign(record.device, self._network)
        # ChirpStack may still hold our variable. The time is kept so that replayed events are still ignored.
        old, record.device = record.device, Device(has_variable=True, time=record.device.time)
        if reason == "operator":
            record.device.sdk = old.sdk
        self.counts[()]["state_resets", reason] += 1
