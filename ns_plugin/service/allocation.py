"""CAASI for whole cells at once, beside the flow of uplinks."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import islice

import structlog
from msgspec import Struct, field

from ns_plugin.core import caasi, learning
from ns_plugin.core.arms import Arms
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.channels import ask_for_survey
from ns_plugin.service.worker import Worker
from ns_plugin.store.codec import Codec, CorruptRecord, Record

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
#: Gateway and region -> DevEUI -> its survey.
_Cells = dict[tuple[str, str], dict[str, caasi.Survey]]


async def reallocate(worker: Worker, gateways: Collection[str] = (), *, survey: bool = False) -> int:
    """Allocate the cells of `gateways`, or all. Returns the number of devices that were surveyed.

    With `survey`, those that run the SDK are also asked for the active survey, and placed again after it.
    """
    cells: _Cells = defaultdict(dict)
    async for page in worker.shard.scan():
        for dev_eui, raw in page.items():
            try:
                row = _ROWS.decode(raw)
            except CorruptRecord:
                continue
            held = row.device.assignment
            if held is not None and (not gateways or held.gateway in gateways):
                cells[held.gateway, row.region][dev_eui] = row.device.survey
    channels = {name: list(gateway.channels) for name, gateway in worker.network.gateways.items()}
    placed = iter(await asyncio.to_thread(_allocate, cells, worker.rules.defaults, channels))
    while chunk := dict(islice(placed, CHUNK)):
        async with worker.transaction(chunk) as work:
            for dev_eui, record in work.each():
                if survey:
                    ask_for_survey(record.device)
                _assign(worker, record, *chunk[dev_eui])
    devices = sum(map(len, cells.values()))
    log.info("allocated channels", cells=len(cells), devices=devices, shard=worker.shard.number)
    return devices


def _allocate(
    cells: _Cells, options: Options, channels: Mapping[str, list[int]]
) -> list[tuple[str, tuple[str, tuple[int, ...]]]]:
    """Each device with its gateway and its group of channels."""
    placed = []
    for (gateway, region), surveys in cells.items():
        if channels.get(gateway):
            size = max(options.channel_group, REGIONS[region].min_channels)
            groups = caasi.allocate([*surveys.values()], channels[gateway], size, options.channel_ranking)
            placed += [(dev_eui, (gateway, group)) for dev_eui, group in zip(surveys, groups, strict=True)]
    return placed


def _assign(worker: Worker, record: Record, gateway: str, channels_hz: tuple[int, ...]) -> None:
    """Unless the device has left the cell since it was read."""
    device = record.device
    if device.assignment is not None and device.link.paths and device.link.paths[0].gateway == gateway:
        learning.assign(
            Arms(device, REGIONS[record.region], worker.rules.defaults, worker.network), channels_hz
        )
