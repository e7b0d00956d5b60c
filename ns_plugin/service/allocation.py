"""Runs CAASI for whole cells at once, without holding up uplinks."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import islice

import msgspec
import structlog
from msgspec import Struct

from ns_plugin.core import REGIONS, Arms, Options, allocate, ask_for_survey, assign
from ns_plugin.core.caasi import Assignment, Survey
from ns_plugin.service.worker import Worker
from ns_plugin.store.codec import Codec, Record
from ns_plugin.store.shard import Shard
from ns_plugin.store.store import readable_records

log = structlog.get_logger()

#: Devices changed in one transaction; uplinks get their turn between two.
CHUNK = 500


class _Device(Struct, gc=False):
    #: Left packed until its cell's turn, as it is then a tenth of the size.
    survey: msgspec.Raw
    assignment: Assignment | None


class _Row(Struct, gc=False):
    """The part of a record that CAASI reads."""

    device: _Device
    region: str


_ROWS = Codec(_Row)
_SURVEYS = msgspec.msgpack.Decoder(Survey)
#: Gateway and region -> DevEUI -> its survey.
_Cells = dict[tuple[str, str], dict[str, msgspec.Raw]]
#: A gateway, and a group of its channels.
_Place = tuple[str, tuple[int, ...]]


async def reallocate(worker: Worker, gateways: Collection[str] = (), *, survey: bool = False) -> int:
    """Allocate the cells of `gateways`, or all. Returns the number of devices that were surveyed.

    With `survey`, those that run the SDK are also asked for the active survey, and placed again after it.
    """
    cells = await _read_cells(worker.shard, gateways)
    channels = {
        name: [hz for hz in gateway.channels if hz not in gateway.arrivals.weak_hz]
        for name, gateway in worker.network.gateways.items()
    }
    placed = _place_cells(cells, worker.rules.defaults, channels)
    while chunk := await asyncio.to_thread(lambda: dict(islice(placed, CHUNK))):
        async with worker.transaction(chunk) as work:
            for dev_eui, record in work.each():
                if survey:
                    ask_for_survey(record.device)
                _assign(worker, record, *chunk[dev_eui])
    devices = sum(map(len, cells.values()))
    log.info("allocated channels", cells=len(cells), devices=devices, shard=worker.shard.number)
    return devices


async def _read_cells(shard: Shard, gateways: Collection[str]) -> _Cells:
    cells: _Cells = defaultdict(dict)
    async for dev_eui, row in readable_records(shard, _ROWS):
        held = row.device.assignment
        if held is not None and (not gateways or held.gateway in gateways):
            cells[held.gateway, row.region][dev_eui] = row.device.survey.copy()
    return cells


def _place_cells(
    cells: _Cells, options: Options, channels: Mapping[str, list[int]]
) -> Iterator[tuple[str, _Place]]:
    for (gateway, region), packed in cells.items():
        if not channels.get(gateway):
            continue
        surveys = {}
        for dev_eui, raw in packed.items():
            try:
                surveys[dev_eui] = _SURVEYS.decode(raw)
            except msgspec.DecodeError:
                continue
        size = max(options.channel_group, REGIONS[region].min_channels)
        groups = allocate([*surveys.values()], channels[gateway], size, options.channel_ranking)
        for dev_eui, group in zip(surveys, groups, strict=True):
            yield dev_eui, (gateway, group)


def _assign(worker: Worker, record: Record, gateway: str, channels_hz: tuple[int, ...]) -> None:
    """Give the device its channels, unless it has left the cell since it was read."""
    device = record.device
    if device.assignment is not None and device.link.paths and device.link.paths[0].gateway == gateway:
        assign(Arms(device, REGIONS[record.region], worker.rules.defaults, worker.network), channels_hz)
