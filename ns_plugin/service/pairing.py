"""Joins the two halves of each uplink, its frame and its event, and puts downlinks in their place.

The frame log and the event log may start at different times, lose entries, and run on different
clocks, so halves are matched by address and frame counter alone. Whichever comes first waits in the
device's record. The core hears everything in the order, and by the clock, of the event log.

Both generators read `record.device` as they go: apply each event before asking for the next.
"""

import math
from bisect import insort
from collections.abc import Iterator, Sequence
from operator import attrgetter

from msgspec.structs import astuple, replace

from ns_plugin.chirpstack.entries import UplinkFrame
from ns_plugin.chirpstack.merge import MAX_WAITING
from ns_plugin.core import Blind, Device, Downlink, Event, Join, Uplink
from ns_plugin.store.codec import Record, Unpaired, WaitingDownlink, WaitingFrame, WaitingJoin, WaitingUplink

#: A frame may be logged this many uplinks early and still be matched.
MAX_OVERTAKEN = 8
#: A LinkADRReq is sent only in a receive window, so within this time of its uplink.
REPLY_S = 30.0
#: The two logs' stamps for one uplink differ by ChirpStack's time to process it, which varies this much.
JITTER_S = 1.0
_TIME = attrgetter("time")


def pair(record: Record, entry: Event | UplinkFrame) -> Iterator[Event]:
    """Take an entry of either log, and yield the events that are now ready for the core."""
    unpaired, device = record.unpaired or _begin(record), record.device
    events, frames = unpaired.events, unpaired.frames
    # Nearly always a new frame comes, and then its event, with nothing else waiting. This is a short cut
    # for those two; `_queue` would do the same with them.
    if events or len(frames) > 1:
        yield from _queue(device, unpaired, entry)
    elif not frames and type(entry) is UplinkFrame and _is_next(entry, unpaired, device):
        frames.append(WaitingFrame(entry.time, entry.f_cnt, entry.mac, entry.dev_addr))
    elif type(entry) is Uplink and (frame := _find_frame(frames, entry)) and _needs_frame(device, entry):
        frames.clear()
        yield replace(entry, mac=frame.mac)
        _note_match(device, unpaired, entry, frame)
    else:
        yield from _queue(device, unpaired, entry)


def _queue(device: Device, unpaired: Unpaired, entry: Event | UplinkFrame) -> Iterator[Event]:
    """Put the entry among those that wait, and yield the events that need wait no longer."""
    events, frames = unpaired.events, unpaired.frames
    if isinstance(entry, UplinkFrame):
        if _is_new(entry, unpaired, device) and (frame := WaitingFrame(*astuple(entry))) not in frames:
            insort(frames, frame, key=_TIME)
    elif isinstance(entry, Downlink):
        if entry.time > unpaired.downlink_time and (sent := WaitingDownlink(*astuple(entry))) not in frames:
            insort(frames, sent, key=_TIME)
    elif isinstance(entry, Uplink | Join):
        if not events or entry.time not in map(_TIME, events):
            kind = WaitingUplink if isinstance(entry, Uplink) else WaitingJoin
            insort(events, kind(*astuple(entry)), key=_TIME)
    else:
        yield entry
    del frames[:-MAX_WAITING]
    yield from _release(device, unpaired, unmatched=len(events) - MAX_WAITING)


def stop_waiting(record: Record) -> Iterator[Event]:
    """Yield the waiting uplinks whose frames are taken to be lost, and all that they held up."""
    if (unpaired := record.unpaired) is not None:
        yield from _release(record.device, unpaired, unmatched=len(unpaired.events))


def is_catching_up(entry: Event | UplinkFrame, waiting: Uplink | Join) -> bool:
    """Whether `entry` shows that the frame log has yet to reach the `waiting` uplink."""
    if not isinstance(entry, UplinkFrame) or not isinstance(waiting, Uplink):
        return False
    ahead = _ahead(entry, waiting.dev_addr, waiting.f_cnt)
    return entry.time < waiting.time if ahead is None else ahead < 0


def _begin(record: Record) -> Unpaired:
    """Give the record its `unpaired`, and move there any frame or downlink that cdlora 0.1 stored."""
    device = record.device
    seen = device.time if device.totals.received else 0.0
    record.unpaired = unpaired = Unpaired([], [], seen, seen, device.downlink_time)
    if record.frame is not None:
        unpaired.frames.append(WaitingFrame(*astuple(record.frame)))
    if record.downlink is not None:
        unpaired.frames.append(WaitingDownlink(*astuple(record.downlink)))
    record.frame = record.downlink = None
    return unpaired


def _release(device: Device, unpaired: Unpaired, unmatched: int) -> Iterator[Event]:
    """Yield the waiting events in order, up to the first uplink that still lacks its frame.

    The first `unmatched` events are yielded even without a frame, until one is found that has its own.
    """
    events, frames = unpaired.events, unpaired.frames
    while events:
        event = events[0]
        uplink = event if isinstance(event, Uplink) and _needs_frame(device, event) else None
        frame = _find_frame(frames, uplink) if uplink else None
        if frames and frames[0] is not frame:
            yield from _downlinks(device, unpaired, before=math.inf if frame else event.time)
        if uplink and not frame and unmatched <= 0:
            return
        del events[0]
        if uplink and frame:
            unmatched = 0
            yield from _matched(device, unpaired, uplink, frame)
        else:
            unmatched -= 1
            yield (Uplink if isinstance(event, Uplink) else Join)(*astuple(event))
    if frames:
        yield from _downlinks(device, unpaired, before=math.inf)


def _is_new(frame: UplinkFrame, unpaired: Unpaired, device: Device) -> bool:
    """Whether it is no replay: later than the last frame matched, or just ahead of it by its counter."""
    if frame.time > unpaired.frame_time:
        return True
    return 0 < (_ahead(frame, device.session.dev_addr, device.session.f_cnt) or 0) <= MAX_OVERTAKEN


def _is_next(frame: UplinkFrame, unpaired: Unpaired, device: Device) -> bool:
    """Whether it is later than the last frame matched, and no repeat of the last uplink."""
    return frame.time > unpaired.frame_time and frame.f_cnt != device.session.f_cnt & 0xFFFF


def _needs_frame(device: Device, uplink: Uplink) -> bool:
    """False for an uplink that the core has seen, and for a relayed one, which is logged with no frame."""
    session = device.session
    is_repeat = uplink.f_cnt == session.f_cnt and uplink.dev_addr == session.dev_addr
    return uplink.time >= device.time and not is_repeat and uplink.unsupported != "relayed"


def _ahead(frame: UplinkFrame, dev_addr: str, f_cnt: int) -> int | None:
    """By how many uplinks `frame` follows that counter; None if it is of another session."""
    if frame.dev_addr != dev_addr and frame.dev_addr and dev_addr:
        return None
    return (frame.f_cnt - f_cnt + 0x8000) % 0x10000 - 0x8000


def _find_frame(frames: Sequence[WaitingFrame | WaitingDownlink], uplink: Uplink) -> WaitingFrame | None:
    for frame in frames:
        if isinstance(frame, WaitingFrame) and _ahead(frame, uplink.dev_addr, uplink.f_cnt) == 0:
            return frame
    return None


def _matched(device: Device, unpaired: Unpaired, uplink: Uplink, frame: WaitingFrame) -> Iterator[Event]:
    """Yield the uplink with its frame's MAC commands, and drop the older frames, which had no event."""
    frames = unpaired.frames
    place = frames.index(frame)
    skipped = [
        (entry, ahead)
        for entry in frames[:place]
        if isinstance(entry, WaitingFrame) and (ahead := _ahead(entry, uplink.dev_addr, uplink.f_cnt))
    ]
    del frames[: place + 1]
    if any(device.session.f_cnt < uplink.f_cnt + ahead < uplink.f_cnt for _, ahead in skipped):
        # A frame arrived and its event never did: the gap that it leaves is not the radio's.
        yield Blind(uplink.time)
    yield replace(Uplink(*astuple(uplink)), mac=frame.mac)
    replies = 0
    while replies < len(frames) and isinstance(frames[replies], Downlink):
        replies += 1
    frames[replies:replies] = [entry for entry, ahead in skipped if 0 < ahead <= MAX_OVERTAKEN]
    if not _note_match(device, unpaired, uplink, frame):  # Its downlinks are as old as it is.
        del frames[:replies]


def _note_match(device: Device, unpaired: Unpaired, uplink: Uplink, frame: WaitingFrame) -> bool:
    """Note the uplink's time in both logs. False, and nothing noted, if the core ignored it as old."""
    if device.time != uplink.time:
        return False
    unpaired.frame_time, unpaired.event_time = frame.time, uplink.time
    if frame.time < unpaired.downlink_time:
        unpaired.downlink_time = frame.time
    return True


def _downlinks(device: Device, unpaired: Unpaired, before: float) -> Iterator[Downlink]:
    """Yield the downlinks that follow the last uplink applied, up to the time `before`."""
    frames, session = unpaired.frames, device.session
    while frames:
        entry = frames[0]
        if isinstance(entry, UplinkFrame):
            # A repeat of the last uplink, or its frame come too late, only marks the place.
            if session.f_cnt < 0 or _ahead(entry, session.dev_addr, session.f_cnt) != 0:
                return
            del frames[0]
            continue
        if not unpaired.frame_time:  # Until one uplink is matched, the two clocks cannot be compared.
            del frames[0]
            continue
        time = unpaired.event_time + (entry.time - unpaired.frame_time)
        if time >= before or (entry.request is not None and time > device.time + REPLY_S):
            return
        del frames[0]
        unpaired.downlink_time = entry.time
        if time > device.time - JITTER_S:
            time = max(time, device.time, math.nextafter(device.downlink_time, math.inf))
            yield replace(Downlink(*astuple(entry)), time=time)
