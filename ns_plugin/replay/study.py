"""Runs a log through the service's core, event by event, and counts each device's frames."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from msgspec import structs

from ns_plugin.core import (
    Device,
    Downlink,
    Mode,
    Network,
    Options,
    Outcome,
    Region,
    Setting,
    Uplink,
    apply_tags,
    step,
)
from ns_plugin.core.counters import REORDER_WINDOW
from ns_plugin.core.options import TAG_PREFIX
from ns_plugin.replay.events import NO_GATEWAYS
from ns_plugin.replay.log import UplinkLog
from ns_plugin.replay.margins import whole_margin_db

#: The log is cut into at most this many slices for plots, each of at least this many events.
MAX_SLICES, MIN_SLICE_EVENTS = 60, 25
MAX_CHANNELS = 96
#: Delivery at the end of the log is measured over at most this many frames.
RECENT_FRAMES = 300
#: A device with this many uplinks, all with one frame counter, is taken not to count its frames.
STUCK_UPLINKS = 3
#: A device's signal is strong if, of at least this many last frames, each that arrived had this margin.
#: It takes this many such devices to show a loss that they share.
STRONG_FRAMES, STRONG_MARGIN_DB, STRONG_DEVICES = 20, 6, 3
#: In a LinkADRReq, the data rate or power that asks for no change.
_KEEP = 15
_NO_BATTERY_LIMIT = "A battery budget needs times in the log, so none is applied."
#: The tags that bear on the choice of a setting.
_LIMITS = {
    TAG_PREFIX + name
    for name in (
        "target_pdr",
        "min_dr",
        "max_dr",
        "max_nb_trans",
        "radio",
        "margin_db",
        "battery_mah_per_year",
    )
}


@dataclass(slots=True)
class Slice:
    received: float = 0.0
    lost: float = 0.0
    bits: float = 0.0
    battery_mj: float = 0.0


@dataclass(slots=True)
class LastFrames:
    """Which of the last frames at the setting in use arrived: one bit each, the newest lowest."""

    setting: Setting | None = None
    frames: int = 0
    arrived: int = 0
    #: The `whole_margin_db` of each that arrived, oldest first.
    margins_db: bytes = b""

    def add(self, setting: Setting, lost_before: int) -> None:
        if setting != self.setting:  # The frames just lost may have been sent at either.
            self.setting, self.frames, self.arrived, lost_before = setting, 0, 0, 0
            self.margins_db = b""
        self.frames = min(self.frames + lost_before + 1, RECENT_FRAMES)
        self.arrived = (self.arrived << lost_before + 1 | 1) & (1 << RECENT_FRAMES) - 1

    def add_margin(self, margin_db: int) -> None:
        self.margins_db = (self.margins_db + bytes([margin_db]))[-self.arrived.bit_count() :]

    @property
    def pdr(self) -> float:
        return self.arrived.bit_count() / self.frames

    def pdr_of_last(self, frames: int) -> float:
        return (self.arrived & (1 << frames) - 1).bit_count() / min(frames, self.frames)


@dataclass(slots=True)
class DeviceHistory:
    """One device in the log, and the core's state for it."""

    dev_eui: str
    name: str
    options: Options
    tag_problems: list[str]
    region: Region | None
    region_guessed: bool = False
    state: Device = field(default_factory=Device)
    received: int = 0
    #: Every gap in the frame counter; and the part of that when its gateway heard nobody.
    lost: int = 0
    lost_in_outages: int = 0
    #: The part of `lost` for which the time between two uplinks left no room.
    never_sent: int = 0
    resets: int = 0
    repeats: int = 0
    #: Frames received, by frequency and by spreading factor.
    channels: Counter[int] = field(default_factory=Counter)
    sfs: Counter[int] = field(default_factory=Counter)
    slices: dict[int, Slice] = field(default_factory=dict)
    recent: LastFrames = field(default_factory=LastFrames)
    first_time: float = 0.0
    #: Of the last uplink: its ADR bit, why the core could not use it, and its slice.
    adr: bool = True
    unsupported: str = ""
    slice: int = 0
    #: Counters that are missing just behind the last, and may yet turn up.
    missing: tuple[int, ...] = ()
    #: While its counter has not moved: the last uplink, and by frequency the later ones that were no copy
    #: of the record before.
    first_counter_uplink: Uplink | None = None
    first_counter_channels: Counter[int] | None = None
    #: Its counter never moved, so each of those uplinks counts as a frame.
    is_counter_stuck: bool = False

    @property
    def pdr(self) -> float:
        return self.received / (self.received + self.lost)


@dataclass
class Study:
    log: UplinkLog
    options: Options
    slices: int
    network: Network = field(default_factory=Network)
    #: The devices that sent an uplink.
    devices: dict[str, DeviceHistory] = field(default_factory=dict)
    #: The share of their last frames that most devices with a strong signal lose all the same.
    shared_loss: float = 0.0


def study(
    log: UplinkLog,
    options: Options,
    region: Region | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> Study:
    """Replay `log` in observe mode. `region` overrides the log's; `progress` hears the share done."""
    result = Study(log, options, max(1, min(MAX_SLICES, log.events // MIN_SLICE_EVENTS)))
    devices = {eui: _begin(eui, log, options, region) for eui in log.devices}
    start, end = log.span or (0.0, 0.0)
    for number, (dev_eui, event) in enumerate(log.in_region(region)):
        device = devices[dev_eui]
        if isinstance(event, Downlink):
            event = _with_request_resolved(event, device)
        elif isinstance(event, Uplink) and _is_repeat(event, device):
            _count_repeat(device, event)
            continue
        just_joined = device.state.session.f_cnt < 0
        outcome = step(device.state, event, device.region, device.options, result.network)
        if isinstance(event, Uplink):
            place = (event.time - start) / (end - start) if end > start else number / log.events
            here = min(max(int(place * result.slices), 0), result.slices - 1)
            _count(device, event, outcome, just_joined, here)
        progress(number / log.events)
    for device in devices.values():
        _settle_stuck_counter(device)
    result.devices = {eui: device for eui, device in devices.items() if device.received}
    result.shared_loss = _shared_loss(result.devices.values())
    return result


def _shared_loss(devices: Iterable[DeviceHistory]) -> float:
    """The lower quartile, so that the faults of a few devices are not taken for those of the log."""
    losses = sorted(
        1 - device.recent.pdr
        for device in devices
        if device.recent.frames >= STRONG_FRAMES
        and min(device.recent.margins_db, default=0) >= STRONG_MARGIN_DB
    )
    return losses[len(losses) // 4] if len(losses) >= STRONG_DEVICES else 0.0


def _begin(dev_eui: str, log: UplinkLog, defaults: Options, region: Region | None) -> DeviceHistory:
    identity = log.devices[dev_eui]
    limits = {key: text for key, text in identity.tags.items() if _plain(key) in _LIMITS}
    options, problems = apply_tags(defaults, limits)
    options = structs.replace(defaults if problems else options, mode=Mode.OBSERVE, policy="bayes")
    if options.battery_mah_per_year and log.span is None:
        log.caveats[_NO_BATTERY_LIMIT] = None
        options = structs.replace(options, battery_mah_per_year=0.0)
    region, guessed = (region, False) if region else log.region_of(dev_eui)
    return DeviceHistory(dev_eui, identity.name, options, problems, region, guessed)


def _plain(tag: str) -> str:
    return tag.strip().lower().replace("-", "_")


def _is_repeat(uplink: Uplink, device: DeviceHistory) -> bool:
    """Whether it has the last uplink's counter. Some logs list each try of a confirmed frame."""
    session = device.state.session
    is_same_session = uplink.dev_addr == session.dev_addr or not (uplink.dev_addr and session.dev_addr)
    return uplink.f_cnt == session.f_cnt and is_same_session


def _count_repeat(device: DeviceHistory, uplink: Uplink) -> None:
    device.repeats += 1
    last = device.first_counter_uplink
    if last is None or device.first_counter_channels is None:
        return
    is_copy = (uplink.frequency_hz, uplink.receptions) == (last.frequency_hz, last.receptions)
    if not is_copy or uplink.time - last.time > 1:
        is_listed = uplink.frequency_hz in device.first_counter_channels
        has_room = is_listed or len(device.first_counter_channels) < MAX_CHANNELS
        device.first_counter_channels[uplink.frequency_hz if has_room else 0] += 1
    device.first_counter_uplink = uplink


def _settle_stuck_counter(device: DeviceHistory) -> None:
    """A counter that never moves cannot tell a repeat from a new frame, so each transmission counts."""
    channels = device.first_counter_channels
    if channels is None or (frames := channels.total()) < STUCK_UPLINKS - 1:
        return
    device.is_counter_stuck = True
    device.received += frames
    device.repeats -= frames
    if device.channels:
        device.channels.update({hz: count for hz, count in channels.items() if hz})


def _with_request_resolved(downlink: Downlink, device: DeviceHistory) -> Downlink:
    """Other servers may ask a device to keep its rate or power, or for a power that the region lacks."""
    request, now = downlink.request, device.state.session.setting
    if request is None or device.region is None:
        return downlink
    dr = now.dr if request.dr == _KEEP else request.dr
    power = now.power if request.power == _KEEP else request.power
    is_valid = power <= device.region.max_power_index
    return structs.replace(downlink, request=request._replace(dr=dr, power=power) if is_valid else None)


def _count(device: DeviceHistory, uplink: Uplink, outcome: Outcome, just_joined: bool, here: int) -> None:
    gap = outcome.lost + outcome.outage + outcome.unobserved + outcome.skipped
    if outcome.duplicate and uplink.f_cnt not in device.missing:
        device.repeats += 1
        return
    if outcome.duplicate:  # It was overtaken, and not lost.
        gap, device.missing = -1, tuple(f_cnt for f_cnt in device.missing if f_cnt != uplink.f_cnt)
    else:
        restarted = outcome.restarted or just_joined
        device.resets += restarted and device.received > 0
        skipped = range(uplink.f_cnt - min(gap, REORDER_WINDOW), uplink.f_cnt)
        device.missing = (*(() if restarted else device.missing), *skipped)[-REORDER_WINDOW:]
        device.recent.add(device.state.session.setting, outcome.lost)
        device.adr, device.unsupported = uplink.adr, outcome.unsupported
    _spread(device, device.slice if device.received else here, here, gap, outcome)
    device.first_time = device.first_time or uplink.time
    device.first_counter_uplink = None if device.received else uplink
    device.first_counter_channels = None if device.received else Counter()
    device.received += 1
    device.lost += gap
    device.never_sent += outcome.skipped
    device.lost_in_outages = min(device.lost_in_outages + outcome.outage, device.lost)
    region = device.region
    if region is not None and uplink.dr <= region.max_dr and uplink.unsupported in ("", NO_GATEWAYS):
        sf = region.sfs[uplink.dr]
        device.sfs[sf] += 1
        if uplink.receptions and not outcome.duplicate:
            device.recent.add_margin(whole_margin_db(max(each.snr for each in uplink.receptions), sf))
        if uplink.frequency_hz and (
            uplink.frequency_hz in device.channels or len(device.channels) < MAX_CHANNELS
        ):
            device.channels[uplink.frequency_hz] += 1


def _spread(device: DeviceHistory, first: int, last: int, gap: int, outcome: Outcome) -> None:
    """The frames of a gap were sent at some time since the last one, and their energy with them."""
    frame_mj = outcome.battery_mj / (1 + outcome.lost)
    share = gap / (last - first + 1)
    for number in range(first, last + 1):
        part = device.slices.get(number) or device.slices.setdefault(number, Slice())
        part.lost += share
        part.battery_mj += share * frame_mj
    part.received += 1
    part.bits += outcome.bits
    part.battery_mj += frame_mj
    device.slice = last


#: Its name in the first release.
History = DeviceHistory
