"""Stored records as the API shows them: one device, and pages of many."""

import asyncio
import base64
import contextlib
import heapq
import math
import time
from collections.abc import Callable, Mapping

import msgspec
from google.protobuf.timestamp_pb2 import Timestamp

from ns_plugin.control.names import bare_hex, is_called, parse_gateway
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core import (
    Arms,
    Device,
    Mode,
    Network,
    Setting,
    Status,
    active_mode,
    binding_limit,
    standing,
    trial,
)
from ns_plugin.core.state import STEERED
from ns_plugin.errors import InputError
from ns_plugin.service.census import health, is_silent
from ns_plugin.service.rules import Rules
from ns_plugin.store.codec import GATEWAYS, CorruptRecord, Record
from ns_plugin.store.store import Store

PAGE_SIZE, MAX_PAGE_SIZE = 50, 5000
#: Finding the limit that binds costs as much as dozens of uplinks, so a longer page goes without.
MAX_PAGE_WITH_LIMITS = 200
SILENT = "silent"

_Place = tuple[float, str]
_ORDERS: dict[int, Callable[[Device, float], float]] = {
    pb.ListDevicesRequest.ORDER_WORST: health,
    pb.ListDevicesRequest.ORDER_EE: lambda device, _: _efficiency(device) or 0.0,
    pb.ListDevicesRequest.ORDER_SEEN: lambda device, _: device.time,
    pb.ListDevicesRequest.ORDER_EUI: lambda _device, _: 0.0,
}


def timestamp(seconds: float) -> Timestamp | None:
    return Timestamp(seconds=math.floor(seconds)) if seconds else None


def show_setting(arms: Arms, setting: Setting) -> pb.Setting | None:
    if setting.dr > arms.region.max_dr:
        return None
    return pb.Setting(
        dr=setting.dr,
        sf=arms.region.sfs[setting.dr],
        power_index=setting.power,
        power_dbm=arms.emitted_dbm(setting.power),
        nb_trans=setting.nb_trans,
    )


def show_alternative(arms: Arms, setting: Setting, current: Setting | None) -> pb.Alternative:
    return pb.Alternative(
        setting=show_setting(arms, setting),
        predicted_pdr=arms.delivery(setting),
        energy_mj=arms.energy_mj(setting),
        margin_db=arms.margin_db(setting.dr, setting.power),
        current=setting == current,
    )


def show_device(dev_eui: str, record: Record, rules: Rules, network: Network | None = None) -> pb.Device:
    """With its `network`, the limit that binds is found too."""
    device, origin, ruling = record.device, record.origin, rules.of(record)
    totals, stands = device.totals, standing(device, ruling.options)
    region = rules.regions.get(record.region)
    shown = pb.Device(
        dev_eui=dev_eui,
        name=origin.name,
        application_id=origin.application_id,
        application=origin.application,
        profile_id=origin.profile_id,
        region=record.region,
        mode=stands.active,
        pending_mode=stands.asked if stands.pending else "",
        policy=ruling.policy,
        status=device.status,
        silent=is_silent(device, time.time()),
        sdk=stands.sdk,
        received=totals.received,
        lost=totals.lost,
        ee_bits_per_mj=_efficiency(device),
        last_seen=timestamp(device.time),
        problems=filter(None, (*ruling.problems, stands.problem)),
    )
    if origin.trial:
        shown.group = "steered" if trial.is_steered(dev_eui, origin.trial) else "control"
    if totals.received:
        shown.pdr, shown.recent_pdr = totals.received / (totals.received + totals.lost), totals.recent_pdr
    if region is not None and device.session.f_cnt >= 0:
        arms = Arms(device, region, ruling.options, network or Network())
        if setting := show_setting(arms, device.session.setting):
            shown.setting.CopyFrom(setting)
            shown.setting_known = device.session.certain
            if (mah := arms.mah_per_year(device.session.setting)) is not None:
                shown.battery_mah_per_year = mah
            is_ours = (stands.active, ruling.policy) == (
                Mode.CENTRALIZED,
                "bayes",
            ) and device.status in STEERED
            if network is not None and is_ours and device.link.paths:
                shown.binding_limit = binding_limit(arms)
    return shown


async def show_page(store: Store, rules: Rules, records: Mapping[str, Record]) -> list[pb.Device]:
    networks = await networks_of(store, records) if len(records) <= MAX_PAGE_WITH_LIMITS else {}
    page = []
    for dev_eui, record in records.items():
        page.append(show_device(dev_eui, record, rules, networks.get(dev_eui)))
        if networks:
            await asyncio.sleep(0)  # Steering shares this event loop.
    return page


async def networks_of(store: Store, records: Mapping[str, Record]) -> dict[str, Network]:
    """For each device, its gateways as its own shard knows them."""
    stored = {shard: await shard.read("gateways") for shard in {*map(store.shard_of, records)}}
    networks = {dev_eui: Network(scale=len(store.shards)) for dev_eui in records}
    for dev_eui, record in records.items():
        for path in record.device.link.paths:
            with contextlib.suppress(CorruptRecord):
                raw = stored[store.shard_of(dev_eui)].get(path.gateway, b"")
                networks[dev_eui].gateways[path.gateway] = GATEWAYS.decode(raw)
    return networks


def _efficiency(device: Device) -> float | None:
    return device.totals.bits / device.totals.battery_mj if device.totals.battery_mj else None


def matcher(wanted: pb.DeviceFilter, rules: Rules) -> Callable[[str, Record], bool]:
    """The test for a filter whose profile is an id already."""
    mode, status = _word("mode", wanted.mode, [*Mode]), _word("status", wanted.status, [*Status, SILENT])
    gateway = parse_gateway(wanted.gateway) if wanted.gateway else ""
    text, digits, now = wanted.search.strip().casefold(), bare_hex(wanted.search), time.time()
    application, profile = wanted.application, wanted.profile

    def matches(dev_eui: str, record: Record) -> bool:
        device, origin = record.device, record.origin
        return bool(
            record.region
            and (not application or is_called(application, origin.application_id, origin.application))
            and profile in ("", origin.profile_id)
            and (not mode or mode == active_mode(device, rules.of(record).options))
            and (is_silent(device, now) if status == SILENT else status in ("", device.status))
            and (not gateway or any(path.gateway == gateway for path in device.link.paths[:1]))
            and (text in origin.name.casefold() or (digits and digits in dev_eui))
        )

    return matches


def _word(what: str, given: str, words: list[str]) -> str:
    word = given.strip().lower().replace("-", "_")
    if word and word not in words:
        raise InputError(f"there is no {what} {given[:40]!r}: use one of {', '.join(words)}")
    return word


async def list_devices(store: Store, rules: Rules, request: pb.ListDevicesRequest) -> pb.ListDevicesResponse:
    """Reads every record, and holds at most two pages of them."""
    if request.order not in _ORDERS:
        raise InputError(f"there is no order {request.order}: see ListDevicesRequest.Order")
    matches, rank, now = matcher(request.filter, rules), _ORDERS[request.order], time.time()
    size, after = min(request.page_size or PAGE_SIZE, MAX_PAGE_SIZE), _read_token(request.page_token)
    first: list[tuple[_Place, Record]] = []
    total = left = 0
    async for dev_eui, record in store.records():
        if matches(dev_eui, record):
            total += 1
            if (place := (rank(record.device, now), dev_eui)) > after:
                left += 1
                first.append((place, record))
                if len(first) > 2 * size:
                    first = heapq.nsmallest(size, first)
    first = heapq.nsmallest(size, first)
    return pb.ListDevicesResponse(
        devices=await show_page(store, rules, {dev_eui: record for (_, dev_eui), record in first}),
        total=total,
        next_page_token=base64.urlsafe_b64encode(msgspec.msgpack.encode(first[-1][0])).decode()
        if left > size
        else "",
    )


def _read_token(token: str) -> _Place:
    """The place of the last device of the page before."""
    if not token:
        return -math.inf, ""
    try:
        return msgspec.msgpack.decode(base64.urlsafe_b64decode(token), type=tuple[float, str])
    except (ValueError, msgspec.DecodeError):
        raise InputError("that is not a page token: use the next_page_token of the page before") from None
