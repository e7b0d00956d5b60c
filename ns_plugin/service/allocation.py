"""CAASI for whole cells at once, beside the flow of uplinks."""

import asyncio
from collections import defaultdict
from collections.abc import Collection

import structlog
from msgspec import Struct, field

from ns_plugin.core import caasi, learning
from ns_plugin.core.arms import Arms
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.channels import ask_for_survey
from ns_plugin.service.worker import Worker
from ns_plugin.store.codec import Codec, CorruptRecord

log = structlog.get_logger()

#: Devices changed in one transaction; uplinks get their turn between two.
CHUNK = 500


class _Device(Struct, gc=False):
    survey: caasi.Survey = field(default_factory=caasi.Survey)
    assignment: caasi.Assignment | None = None


class _Row(Struct, gc=False):
    """The part of a record that CAASI reads."""

    device: _Device
    region: str


_ROWS = Codec(_Row)


async def reallocate(worker: Worker, gateways: Collection[str] = (), *, survey: bool = False) -> int:
    """Allocate the cells of `gateways`, or all. Returns the number of devices that were surveyed.

    With `survey`, those that run the SDK are also asked for the active survey, and placed again after it.
    """
    cells: dict[tuple[str, str], dict[str, caasi.Survey]] = defaultdict(dict)
    async for page in worker.shard.scan():
        for dev_eui, raw in page.items():
            try:
                row = _ROWS.decode(raw)
            except CorruptRecord:
                continue
            held = row.device.assignment
            if held is not None and (not gateways or held.gateway in gateways):
                cells[held.gateway, row.region][dev_eui] = row.device.survey
    options = worker.rules.defaults
    for (gateway, region), surveys in cells.items():
        channels = list(worker.network.gateway(gateway).channels)
        if channels:
            size = max(options.channel_group, REGIONS[region].min_channels)
            groups = await asyncio.to_thread(
                caasi.allocate, [*surveys.values()], channels, size, options.channel_ranking
            )
            await _store(worker, gateway, list(zip(surveys, groups, strict=True)), survey)
    devices = sum(map(len, cells.values()))
    log.info("allocated channels", cells=len(cells), devices=devices, shard=worker.shard.number)
    return devices


async def _store(worker: Worker, gateway: str, groups: list[tuple[str, tuple[int, ...]]], survey: bool) -> None:
    for start in range(0, len(groups), CHUNK):
        chunk = dict(groups[start : start + CHUNK])
        async with worker.transaction(chunk) as work:
            for dev_eui, record in work.records.items():
                device = record.device
                if survey:
                    ask_for_survey(device)
                if (
                    device.assignment is not None
                    and device.link.paths
                    and device.link.paths[0].gateway == gateway
                ):
                    arms = Arms(device, REGIONS[record.region], worker.rules.defaults, worker.network)
                    learning.assign(arms, chunk[dev_eui])
