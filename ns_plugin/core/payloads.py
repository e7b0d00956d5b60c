"""The payloads that a device sends, and the limit on dwell time that decides which rates hold them."""

from ns_plugin.core.events import Downlink, Uplink
from ns_plugin.core.regions import Region
from ns_plugin.core.state import Device

#: The largest payload is forgotten after this many frames without one like it, or after this many times
#: the longest spacing between two.
LARGEST_MEMORY_FRAMES, LARGEST_MEMORY_SPACINGS = 300, 4


def see_payload(device: Device, size: int) -> None:
    abilities = device.abilities
    if size != device.payload_size:
        device.payload_size += (size - device.payload_size) / min(device.totals.received + 1, 16)
    if size == abilities.largest_payload and not abilities.largest_age:
        return
    if 4 * size >= 3 * abilities.largest_payload:
        is_alike = 3 * size <= 4 * abilities.largest_payload
        abilities.largest_spacing = max(abilities.largest_spacing, abilities.largest_age) if is_alike else 0
        abilities.largest_payload, abilities.largest_age = max(abilities.largest_payload, size), 0
        return
    abilities.largest_age += 1
    abilities.next_largest = size if abilities.largest_age == 1 else max(abilities.next_largest, size)
    if abilities.largest_age > max(
        LARGEST_MEMORY_FRAMES, LARGEST_MEMORY_SPACINGS * abilities.largest_spacing
    ):
        abilities.largest_payload = abilities.next_largest
        abilities.largest_age = abilities.largest_spacing = 0


def see_dwell_request(device: Device, downlink: Downlink) -> None:
    """A limit holds from when it is asked for. It is lifted only once the device has answered."""
    device.session.dwell_request = downlink.dwell_limited
    if downlink.dwell_limited:
        device.session.dwell_limited = True


def follow_dwell_time(device: Device, uplink: Uplink, region: Region) -> None:
    """With no TxParamSetupReq in the session, a frame that the limit forbids shows that there is none."""
    session, limits = device.session, region.dwell_payload_limits
    if limits is None:
        return
    if session.dwell_request is not None and uplink.mac is not None and uplink.mac.tx_param_answer:
        session.dwell_limited, session.dwell_request = session.dwell_request, None
        session.next_decision = 0
        device.abilities.refused_drs.clear()
    elif session.dwell_limited is None and limits[uplink.dr] < max(uplink.payload_size, 1):
        session.dwell_limited = False
