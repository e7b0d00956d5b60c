"""A periodic count of one shard's devices, for the gauges."""

from collections import Counter

from msgspec import Struct, field

from ns_plugin.service.worker import Worker
from ns_plugin.store.store import readable_records


class Census(Struct):
    #: Application, region, mode, policy and status -> devices.
    devices: Counter[tuple[str, ...]] = field(default_factory=Counter)
    misconfigured: int = 0
    #: Cells in which most devices were placed one at a time: new ones, and those that drifted.
    unsettled_cells: list[str] = []


async def take_census(worker: Worker) -> Census:
    census, balance = Census(), Counter[str]()
    async for _, record in readable_records(worker.shard):
        if not record.region:
            continue
        ruling, assignment = worker.rules.of(record), record.device.assignment
        census.devices[*worker.rules.labels(record, ruling), record.device.status] += 1
        census.misconfigured += bool(ruling.problems)
        if assignment is not None:
            balance[assignment.gateway] += -1 if assignment.with_cell else 1
    census.unsettled_cells = [gateway for gateway, surplus in balance.items() if surplus > 0]
    return census
