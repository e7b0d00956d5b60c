"""A periodic count of one shard's devices, for the gauges. Its size does not grow with the fleet."""

import bisect
import heapq
import time
from collections import Counter
from typing import NamedTuple

import structlog
from msgspec import Struct, field

from ns_plugin.core import Arms, Device, Status, standing
from ns_plugin.core.channel_plan import ENOUGH_FRAMES
from ns_plugin.core.state import TROUBLE
from ns_plugin.service.rules import Ruling
from ns_plugin.service.worker import Worker
from ns_plugin.store.codec import RECORDS, Record
from ns_plugin.store.store import readable_records

log = structlog.get_logger()

#: A device is silent once it has missed this many uplinks, over at least this long.
SILENT_FRAMES, SILENT_S = 5, 900.0
#: After this much more it is taken to have been retired, and is no longer reported.
RETIRED_S = 7 * 86_400
#: A device loses its own metrics only to one that is worse by this much: each swap leaves stale series.
INCUMBENT_MARGIN = 0.05
#: Its name in the first release.
CHANNEL_SAMPLE = ENOUGH_FRAMES
_BAND_EDGES = (0.5, 0.8, 0.9, 0.95)
PDR_BANDS = ("0-50", "50-80", "80-90", "90-95", "95-100")

#: Application, region, mode and policy, then any further labels.
Labels = tuple[str, ...]
#: Region and gateway.
Cell = tuple[str, str]


class DeviceSeries(NamedTuple):
    """One device that has series of its own."""

    name: str
    group: Labels
    status: str
    gateway: str
    #: By the last part of the metric's name. What is not known is left out.
    figures: dict[str, float]


class Census(Struct):
    #: By status, and by band of recent delivery.
    devices: Counter[Labels] = field(default_factory=Counter)
    bands: Counter[Labels] = field(default_factory=Counter)
    silent: Counter[Labels] = field(default_factory=Counter)
    incurable: Counter[Labels] = field(default_factory=Counter)
    switching: Counter[Labels] = field(default_factory=Counter)
    misconfigured: int = 0
    #: Devices by their best gateway.
    cells: Counter[Cell] = field(default_factory=Counter)
    #: Devices by region and assigned channel.
    assigned: Counter[tuple[str, int]] = field(default_factory=Counter)
    #: Cells in which most devices were placed one at a time: new ones, and those that drifted.
    unsettled_cells: list[str] = []
    series: dict[str, DeviceSeries] = {}
    #: Each gateway's weak channels.
    dead_channels: dict[Cell, list[int]] = {}
    seconds: float = 0.0

    @property
    def portraits(self) -> dict[str, DeviceSeries]:
        """The earlier name of `series`."""
        return self.series


#: Its earlier name.
Portrait = DeviceSeries


def overdue_s(device: Device, now: float) -> float:
    """For how long the device has counted as silent; negative while it does not."""
    if not device.interval_s:
        return -1.0
    return now - device.time - max(SILENT_S, (SILENT_FRAMES + 1) * device.interval_s)


def is_silent(device: Device, now: float) -> bool:
    return overdue_s(device, now) > 0


def health(device: Device, now: float) -> float:
    """Lower is worse: recent delivery, less one for a device that is silent or cannot be steered."""
    return device.totals.recent_pdr - (device.status in TROUBLE or is_silent(device, now))


async def take_census(worker: Worker, last: Census | None = None, most_portraits: int = 100) -> Census:
    """`most_portraits` devices of the whole fleet get series of their own; this shard takes its share."""
    began, last = time.monotonic(), last or Census()
    census, balance = Census(), Counter[str]()
    # Events carry ChirpStack's time, which may be ahead of ours.
    now = max([time.time(), *(gateway.time for gateway in worker.network.gateways.values())])
    places = len(range(worker.shard.number, most_portraits, worker.network.scale))
    worst: list[tuple[bool, float, str, Record]] = []
    async for dev_eui, record in readable_records(worker.shard, RECORDS):
        if not record.region:
            continue
        device, ruling = record.device, worker.rules.of(record)
        retired = overdue_s(device, now) > RETIRED_S
        _count(census, record, ruling, worker.rules.labels(record, ruling), now, retired)
        if device.assignment is not None:
            balance[device.assignment.gateway] += -1 if device.assignment.with_cell else 1
        watched = ruling.options.watch
        if watched or not retired:
            urgency = INCUMBENT_MARGIN * (dev_eui in last.series) - health(device, now)
            keep = heapq.heappush if len(worst) < places else heapq.heappushpop
            keep(worst, (watched, urgency, dev_eui, record))
    census.unsettled_cells = [gateway for gateway, surplus in balance.items() if surplus > 0]
    census.series = {dev_eui: _series_of(worker, record, now) for *_, dev_eui, record in worst}
    _note_weak_channels(census, last, worker)
    census.seconds = time.monotonic() - began
    return census


def _count(census: Census, record: Record, ruling: Ruling, group: Labels, now: float, retired: bool) -> None:
    if retired:
        census.devices[*group, "retired"] += 1
        return
    device = record.device
    census.devices[*group, device.status] += 1
    mode = standing(device, ruling.options)
    census.misconfigured += bool(ruling.problems or mode.problem)
    census.switching[group] += mode.pending
    silent = is_silent(device, now)
    census.silent[group] += silent
    census.incurable[group] += device.status is Status.INCURABLE_LOSS
    if device.totals.received and not silent:
        census.bands[*group, PDR_BANDS[bisect.bisect(_BAND_EDGES, device.totals.recent_pdr)]] += 1
    if device.link.paths:
        cell = record.region, device.link.paths[0].gateway
        census.cells[cell] += 1
    if device.assignment is not None:
        for hz in device.assignment.channels_hz:
            census.assigned[record.region, hz] += 1


def _series_of(worker: Worker, record: Record, now: float) -> DeviceSeries:
    device, ruling, region = record.device, worker.rules.of(record), worker.rules.regions.get(record.region)
    totals, setting, paths = device.totals, device.session.setting, device.link.paths
    figures = {
        "received_frames": totals.received,
        "lost_frames": totals.lost,
        "payload_bits": totals.bits,
        "battery_millijoules": totals.battery_mj,
        "recent_pdr": totals.recent_pdr,
        "silence_seconds": now - device.time,
    }
    if (correction := device.calibration.correction) is not None:
        figures["unexplained_loss"] = correction.unexplained_loss
    if region is not None and paths and setting.dr <= region.max_dr:
        arms = Arms(device, region, ruling.options, worker.network)
        figures |= {"spreading_factor": region.sfs[setting.dr], "fading_db": device.link.spread_db2**0.5}
        # A device that chooses for itself does not tell us the power of each frame.
        if not standing(device, ruling.options).active.on_device:
            figures |= {
                "power_dbm": arms.emitted_dbm(setting.power),
                "nb_trans": setting.nb_trans,
                "predicted_pdr": arms.delivery(setting),
                "margin_db": arms.margin_db(setting.dr, setting.power),
            }
    group, gateway = worker.rules.labels(record, ruling), paths[0].gateway if paths else ""
    return DeviceSeries(record.origin.name, group, device.status, gateway, figures)


def _note_weak_channels(census: Census, last: Census, worker: Worker) -> None:
    """The core's verdict for each gateway, which goes to the log when it changes."""
    cells = {(str(key[1]), str(key[2])) for key in worker.totals if key[0] == "channel_uplinks"}
    for cell in sorted(cells):
        if (gateway := cell[1]) not in worker.network.gateways:
            continue
        weak = census.dead_channels[cell] = sorted(worker.network.weak_hz(gateway))
        if weak and weak != last.dead_channels.get(cell):
            log.warning("weak channels: see `cdlora channels`", gateway=gateway, frequencies_hz=weak)
        elif not weak and last.dead_channels.get(cell):
            log.info("no channel in use is weak any more", gateway=gateway)
