"""One device's part in CAASI: its survey of the channels, and the group that it is given."""

from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.network import Network
from ns_plugin.core.state import Device

#: Frames between two tries at giving a device its channels, and between two looks at them after that.
ASSIGNMENT_FRAMES, REVIEW_FRAMES = 32, 128


def review(arms: Arms) -> None:
    """Now and then, place a device that has no channels yet, has changed cell, or whose survey has drifted."""
    device = arms.device
    if device.link.frames % (ASSIGNMENT_FRAMES if device.assignment is None else REVIEW_FRAMES):
        return
    cell = device.link.paths[0].gateway
    load, held = arms.network.gateway(cell).channels, device.assignment
    if not device.survey.ready(len(load)):
        return
    if held is None or held.gateway != cell or caasi.has_drifted(device.survey, held, load):
        assign(arms)


def assign(arms: Arms, channels_hz: tuple[int, ...] = ()) -> None:
    """Give the device `channels_hz`, or else the best that are left, without moving any other device."""
    device, network = arms.device, arms.network
    unassign(device, network)
    cell = device.link.paths[0].gateway
    load = network.gateway(cell).channels
    with_cell = bool(channels_hz)
    if with_cell:
        _add_load(load, channels_hz, 1)
    else:
        channels_hz = caasi.place(
            device.survey, load, max(arms.options.channel_group, arms.region.min_channels)
        )
    sfs = caasi.usable_sfs(device.link, arms.region.sfs)
    device.assignment = caasi.Assignment(cell, channels_hz, sfs, device.survey.level_db, with_cell)


def unassign(device: Device, network: Network) -> None:
    """Take the device off its gateway's channels. Call this before dropping a device's state."""
    if (held := device.assignment) is not None:
        _add_load(network.gateway(held.gateway).channels, held.channels_hz, -1)
        device.assignment = None


def _add_load(load: dict[int, int], channels_hz: tuple[int, ...], devices: int) -> None:
    for hz in channels_hz:
        total = load.get(hz, 0) + devices
        load[hz] = total if total > 0 else 0
