"""What an uplink teaches about the channels, for its device and for the gateways that heard it."""

from ns_plugin.core.arms import Arms
from ns_plugin.core.channel_quality import weak_channels
from ns_plugin.core.events import Uplink
from ns_plugin.core.link import Levels

#: Frames between two looks for weak channels: for a new link, and from this many frames on.
CHANNEL_FRAMES, SETTLED_CHANNEL_FRAMES, SETTLED_FRAMES = 8, 64, 128
#: Frames per channel that a gateway's counts remember.
GATEWAY_MEMORY_FRAMES = 256


def survey(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    """Note the frame's channel and level, for the device and for each gateway that heard it."""
    device, link, hz = arms.device, arms.device.link, uplink.frequency_hz
    level = levels.get(link.paths[0].gateway) or max(levels.values(), default=None)
    if level is not None:
        device.survey.record(hz, level[0])
    for path in link.paths:
        if (level := levels.get(path.gateway)) is not None:
            arrivals = arms.network.gateways[path.gateway].arrivals
            arrivals.record(hz, level[0] - path.mean_db if level[1] else 0.0, GATEWAY_MEMORY_FRAMES)
    if not link.frames % (CHANNEL_FRAMES if link.frames < SETTLED_FRAMES else SETTLED_CHANNEL_FRAMES):
        _find_weak_channels(arms)


def _find_weak_channels(arms: Arms) -> None:
    """By the device's own survey, and where that is still short, by its gateway's."""
    device, link, rows = arms.device, arms.device.link, arms.device.survey.channels
    weak_hz = weak_channels(device.survey, link.weak_hz)
    if len(link.paths) == 1 and link.frames < 4 * SETTLED_FRAMES:
        at_gateway = weak_channels(arms.network.gateways[link.paths[0].gateway].arrivals, link.weak_hz)
        weak_hz |= at_gateway.intersection(rows)
    if 3 * len(weak_hz) > 2 * len(rows):
        weak_hz = frozenset()
    share = len(weak_hz) / len(rows) if rows else 0.0
    if weak_hz == link.weak_hz:
        link.weak_share = share
        return
    heard, is_new = sum(rows[hz][0] for hz in weak_hz), link.weak is None
    link.set_weak_channels(weak_hz, share, sum(rows[hz][0] * rows[hz][1] for hz in weak_hz) / (heard or 1))
    if is_new:
        sent = (device.survey.frames - heard) * share / (1 - share)
        link.miss_on_weak_channels(round(sent - heard), arms.need_db(*device.session.setting[:2]))
        for measurement in device.calibration.measurements:  # They held this loss as unexplained.
            measurement.scale(0.1)
        device.calibration.fit(several_gateways=len(link.paths) > 1)
