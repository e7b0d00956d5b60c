"""What a device's frames add to its gateways' evidence on channels. `channel_quality` judges that evidence.

A frame is compared only with the channels that it could have used instead. So a device that keeps to a few
channels does not make the others look weak.
"""

from itertools import filterfalse

from ns_plugin.core.arms import Arms
from ns_plugin.core.channel_mask import enabled_together, in_sub_bands_of
from ns_plugin.core.events import Uplink
from ns_plugin.core.link import Levels
from ns_plugin.core.state import Device

#: The most transmissions of one frame: where the setting is unknown, and where the frame awaits an ACK.
MOST_COPIES, CONFIRMED_COPIES = 3, 8
#: A device that hops over more channels than one sub-band has may be heard on only some of them.
SUB_BAND_CHANNELS = 8


def most_copies(device: Device) -> int:
    """How often the device may be sending each frame."""
    session = device.session
    if session.confirms:
        return CONFIRMED_COPIES
    return session.setting.nb_trans if session.certain else MOST_COPIES


def count_frames(arms: Arms, uplink: Uplink, levels: Levels, frames: int, lost: int) -> None:
    """Count the device's last `frames` and those `lost`; and the uplink's channel, if its survey has that."""
    device, hz, rows = arms.device, uplink.frequency_hz, arms.device.survey.channels
    if len(rows) < 2:
        return
    for path in device.link.paths:
        if (gateway := arms.network.gateways.get(path.gateway)) is None:
            continue
        arrivals, level = gateway.arrivals, levels.get(path.gateway)
        arrivals.missed += lost
        if arrivals.suspect_hz:
            arrivals.expect_losses(
                uplink.time - frames * device.interval_s, frames, most_copies(device), rows
            )
        if level is None:  # Only other gateways heard it.
            arrivals.missed += hz in arrivals.suspect_hz
            continue
        is_wide = len(rows) > SUB_BAND_CHANNELS
        hops_hz = in_sub_bands_of(gateway.channels, rows, arms.region) if is_wide else rows
        offset_db = level[0] - path.mean_db if level[1] else 0.0
        if hz in hops_hz and arrivals.record(uplink.time, hz, offset_db, hops_hz):
            for unused_hz in list(filter(arrivals.is_unused, gateway.channels)):
                del gateway.channels[unused_hz]


def count_new_channel(arms: Arms, uplink: Uplink, levels: Levels) -> None:
    """Count a newly joined device's first frame on a channel, before any command has shown its mask.

    Without these frames, a large new fleet would need several frames from each device to show a jam.
    """
    hz, known_hz = uplink.frequency_hz, arms.device.survey.channels
    for name in levels:
        gateway = arms.network.gateways[name]
        in_use = {*gateway.channels, *filterfalse(gateway.arrivals.is_unused, gateway.arrivals.channels)}
        hops_hz = enabled_together(hz, sorted(in_use - known_hz.keys()), arms.region)
        if len(hops_hz) > 1 and hz in hops_hz:
            gateway.arrivals.record(uplink.time, hz, 0.0, hops_hz)
