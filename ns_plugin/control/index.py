"""The few facts of each device that a list filters and sorts by, kept as columns to be small and quick."""

import asyncio
import contextlib
from array import array
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ns_plugin.control import devices
from ns_plugin.control.names import bare_hex, is_called, parse_gateway
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import Mode, Status, active_mode
from ns_plugin.errors import InputError
from ns_plugin.service.census import is_silent
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import RECORDS, CorruptRecord, Record
from ns_plugin.store.shard import Shard
from ns_plugin.store.store import Store


class _Traits(NamedTuple):
    """What many devices have in common, so that a filter tests it once for them all."""

    application_id: str
    application: str
    profile_id: str
    mode: str
    status: str
    silent: bool


class DeviceIndex:
    """`add` each device, `finish`, and then list as `devices.list_devices` would have at the time `now`."""

    def __init__(self, rules: Rules, now: float) -> None:
        self._rules, self._now = rules, now
        self._dev_euis: list[str] = []
        self._names: list[str] = []
        #: Each distinct value's number, and that number for each device.
        self._traits: dict[_Traits, int] = {}
        self._gateways: dict[str, int] = {}
        self._traits_of, self._gateway_of = array("i"), array("i")
        self._ranks = {order: array("d") for order in devices._ORDERS}
        self._sorted: dict[int, NDArray[np.intp]] = {}

    def add(self, dev_eui: str, record: Record) -> None:
        device, origin, now = record.device, record.origin, self._now
        traits = _Traits(
            origin.application_id,
            origin.application,
            origin.profile_id,
            active_mode(device, self._rules.of(record).options),
            device.status,
            is_silent(device, now),
        )
        gateway = device.link.paths[0].gateway if device.link.paths else ""
        self._dev_euis.append(dev_eui)
        self._names.append(origin.name.casefold())
        self._traits_of.append(self._traits.setdefault(traits, len(self._traits)))
        self._gateway_of.append(self._gateways.setdefault(gateway, len(self._gateways)))
        for order, rank in devices._ORDERS.items():
            self._ranks[order].append(rank(device, now))

    def finish(self) -> None:
        by_eui = np.argsort(np.array(self._dev_euis, dtype=str))
        while self._ranks:
            order, ranks = self._ranks.popitem()
            self._sorted[order] = by_eui[np.argsort(np.asarray(ranks)[by_eui], kind="stable")]

    async def list_devices(self, store: Store, request: pb.ListDevicesRequest) -> pb.ListDevicesResponse:
        if request.order not in self._sorted:
            raise InputError(f"there is no order {request.order}: see ListDevicesRequest.Order")
        places = self._sorted[request.order]
        found = places[(await asyncio.to_thread(self._matches, request.filter))[places]]
        size = min(request.page_size or devices.PAGE_SIZE, devices.MAX_PAGE_SIZE)
        dev_euis = [self._dev_euis[place] for place in found[request.skip : request.skip + size]]
        records = await _load(store, dev_euis)
        page = {dev_eui: records[dev_eui] for dev_eui in dev_euis if dev_eui in records}
        return pb.ListDevicesResponse(
            devices=await devices.show_page(store, self._rules, page), total=len(found)
        )

    def _matches(self, wanted: pb.DeviceFilter) -> NDArray[np.bool_]:
        mode = devices._word("mode", wanted.mode, [*Mode])
        status = devices._word("status", wanted.status, [*Status, devices.SILENT])
        passing = [
            (not wanted.application or is_called(wanted.application, each.application_id, each.application))
            and wanted.profile in ("", each.profile_id)
            and mode in ("", each.mode)
            and (each.silent if status == devices.SILENT else status in ("", each.status))
            for each in self._traits
        ]
        matches: NDArray[np.bool_] = np.array(passing, dtype=bool)[np.asarray(self._traits_of)]
        if wanted.gateway:
            matches &= np.asarray(self._gateway_of) == self._gateways.get(parse_gateway(wanted.gateway), -1)
        if text := wanted.search.strip().casefold():
            named = np.array([text in name for name in self._names], dtype=bool)
            if digits := bare_hex(wanted.search):
                named |= np.array([digits in dev_eui for dev_eui in self._dev_euis], dtype=bool)
            matches &= named
        return matches


async def _load(store: Store, dev_euis: list[str]) -> dict[str, Record]:
    """One read from each shard. A record that has gone since the snapshot is left out."""
    by_shard: dict[Shard, list[str]] = defaultdict(list)
    for dev_eui in dev_euis:
        by_shard[store.shard_of(dev_eui)].append(dev_eui)
    records = {}
    for shard, own in by_shard.items():
        for dev_eui, raw in zip(own, await shard.records(own), strict=True):
            with contextlib.suppress(CorruptRecord):
                records[dev_eui] = RECORDS.decode(raw or b"")
    return records
