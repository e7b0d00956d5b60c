"""Counting frames: those received, and each gap in the counter by its cause."""

from ns_plugin.core.events import Uplink
from ns_plugin.core.network import Gateway, Network
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.state import Device
from ns_plugin.core.timing import SKIPS_TO_BELIEVE

#: `Totals.recent_pdr` is a moving average over this many frames.
RECENT_FRAMES = 100


def was_unobserved(device: Device, uplink: Uplink, network: Network) -> bool:
    """Whether we may have missed events between the device's last uplink and this one."""
    return device.time < max(device.blind_until, network.blind_until) <= uplink.time


def discount_skipped(device: Device, uplink: Uplink, gap: int, outcome: Outcome) -> int:
    """The frames that were sent in a gap of `gap` counters, as far as the time between uplinks tells."""
    if device.session.f_cnt < 0:
        return gap
    timing = device.timing
    outcome.skipped = timing.observe(uplink.time - device.time, gap)
    if outcome.skipped and timing.skips_seen == SKIPS_TO_BELIEVE + 1:
        device.calibration.measurements.clear()  # The skips so far were counted as losses.
    return gap - outcome.skipped


def count_frames(
    device: Device, uplink: Uplink, missing: int, unobserved: bool, network: Network, outcome: Outcome
) -> None:
    """Count the uplink, and the `missing` frames before it as unobserved, lost in an outage, or lost."""
    gateway = network.gateway(device.link.paths[0].gateway) if device.link.paths else None
    if unobserved:
        outcome.unobserved = missing
    elif missing:
        outcome.outage = _in_outages(gateway, device.time, uplink.time, missing) if gateway else 0
        outcome.lost = missing - outcome.outage
    if gateway is not None:
        if device.gateway_frames and (between := gateway.frames - device.gateway_frames) > 0:
            gateway.devices_heard += 0.05 * ((between if between < 10 else 10) - gateway.devices_heard)
        device.gateway_frames = gateway.frames
    totals = device.totals
    if totals.received:
        each_s = (uplink.time - device.time) / (missing + 1)
        device.interval_s += (each_s - device.interval_s) / (1 if each_s > device.interval_s else 16)
    outcome.received = 1
    totals.received += 1
    totals.lost += outcome.lost
    frames = totals.received + totals.lost
    weight = 1 / (frames if frames < RECENT_FRAMES else RECENT_FRAMES)
    recent = totals.recent_pdr * (1 - weight) ** outcome.lost
    totals.recent_pdr = recent + weight * (1 - recent)
    device.session.f_cnt, device.session.event_id, device.time = uplink.f_cnt, uplink.event_id, uplink.time


def _in_outages(gateway: Gateway, start: float, end: float, missing: int) -> int:
    """How many of the `missing` frames fell in an outage. Their times are unknown, so this leans high."""
    down_s = gateway.outage_s(start, end)
    share = 2 * down_s / (end - start) if down_s else 0.0
    return missing if share >= 1 else round(missing * share)
