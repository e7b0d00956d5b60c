"""One device's part in CAASI: its survey of the channels, and the group that it is given."""

from ns_plugin.core import caasi
from ns_plugin.core.arms import Arms
from ns_plugin.core.network import Network
from ns_plugin.core.state import Device

#: Frames between two attempts to assign a device its channels, and between two reviews after that.
ASSIGNMENT_FRAMES, REVIEW_FRAMES = 32, 128


def review(arms: Arms) -> None:
    """Now and then, place a device that has no channels yet, has changed cell, or has drifted."""
    device = arms.device
    if device.link.frames % (ASSIGNMENT_FRAMES if device.assignment is None else REVIEW_FRAMES):
        return
    cell = device.link.paths[0].gateway
    channels_hz, held = sound_channels(arms), device.assignment
    if not device.survey.ready(len(arms.network.gateway(cell).channels)):
        return
    if held is None or held.gateway != cell or caasi.has_drifted(device.survey, held, channels_hz):
        assign(arms)


def weak_for(device: Device, network: Network) -> frozenset[int]:
    """The channels that the verdict calls weak: for this device, or at its best gateway."""
    link = device.link
    return link.weak_hz | network.weak_hz(link.paths[0].gateway) if link.paths else link.weak_hz


def sound_channels(arms: Arms) -> list[int]:
    """Those of its cell that the device may be given."""
    device, weak_hz = arms.device, weak_for(arms.device, arms.network)
    load = arms.network.gateway(device.link.paths[0].gateway).channels
    return [hz for hz in load if hz in device.survey.channels and hz not in weak_hz]


def leave_weak_channels(arms: Arms) -> bool:
    """Place the device again if it holds a weak channel. True if it did."""
    held = arms.device.assignment
    if held is None or weak_for(arms.device, arms.network).isdisjoint(held.channels_hz):
        return False
    assign(arms)
    return True


def assign(arms: Arms, channels_hz: tuple[int, ...] = ()) -> None:
    """Give the device `channels_hz`, or else the best that are left, without moving any other device.

    It is never given a weak channel: rather a smaller group, or under the region's least number, none.
    """
    device, network = arms.device, arms.network
    unassign(device, network)
    cell = device.link.paths[0].gateway
    load = network.gateway(cell).channels
    with_cell = bool(channels_hz) and weak_for(device, network).isdisjoint(channels_hz)
    if not with_cell:
        sound = {hz: load[hz] for hz in sound_channels(arms)}
        if len(sound) < arms.region.min_channels:
            return
        size = max(arms.options.channel_group, arms.region.min_channels)
        channels_hz = caasi.place(device.survey, sound, size)
    _add_load(load, channels_hz, 1)
    sfs = caasi.usable_sfs(device.link, arms.region.sfs)
    device.assignment = caasi.Assignment(cell, channels_hz, sfs, device.survey.level_db, with_cell)


def unassign(device: Device, network: Network) -> None:
    """Take the device off its gateway's channels. Call this before dropping a device's state."""
    if (held := device.assignment) is not None:
        _add_load(network.gateway(held.gateway).channels, held.channels_hz, -1)
        device.assignment = None


def _add_load(load: dict[int, int], channels_hz: tuple[int, ...], devices: int) -> None:
    for hz in channels_hz:
        if devices > 0 or hz in load:  # A channel that has gone out of use stays so.
            load[hz] = max(0, load.get(hz, 0) + devices)
