"""Each uplink is logged twice, as a frame and as an event. The core is told once, with both halves."""

from collections.abc import Sequence

from msgspec import structs

from ns_plugin.chirpstack.entries import UplinkFrame
from ns_plugin.core.events import Blind, Downlink, Event, Uplink
from ns_plugin.store.codec import Record


def pair(record: Record, event: Event | UplinkFrame) -> Sequence[Event]:
    """The events that are now ready for the core. A half that must wait is kept in `record`."""
    frame = record.frame
    if isinstance(event, UplinkFrame):
        if event.time <= record.device.time or (frame is not None and event.time <= frame.time):
            return ()
        record.frame = event
        if frame is None or frame.f_cnt == event.f_cnt:
            return ()
        # That frame arrived and its event never will: the gap that it leaves is not the radio's.
        record.downlink = None
        return (Blind(frame.time),)
    if frame is None:
        return (event,)
    if isinstance(event, Uplink) and event.f_cnt & 0xFFFF == frame.f_cnt:
        downlink, record.frame, record.downlink = record.downlink, None, None
        uplink = structs.replace(event, mac=frame.mac)
        if downlink is None:
            return (uplink,)
        return uplink, structs.replace(downlink, time=max(downlink.time, uplink.time))
    if isinstance(event, Downlink) and record.downlink is None and int(event.time) >= int(frame.time):
        record.downlink = event
        return ()
    return (event,)
