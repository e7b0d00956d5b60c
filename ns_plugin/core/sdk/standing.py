"""A device's mode as an operator should see it: the one asked for, and the one in force."""

from typing import NamedTuple

from ns_plugin.core.options import Mode, Options
from ns_plugin.core.state import Device

NEEDS_SDK = "mode {} needs the node SDK, which this device has not announced: it stays centralized"
CANNOT_LEARN = "mode {} needs a stack that lets the SDK set the data rate: this device stays centralized"
OLD_SDK = "margin_db and battery_mah_per_year cannot reach this device's older SDK: use mode centralized"
CUCB_IS_UNBOUNDED = "policy cucb on a device ignores margin_db and battery_mah_per_year: use policy bayes"
REFUSED = (
    "the device refused our last command (reason bits 0x{:02x}, see docs/device/protocol.md): check its tags"
)


class ModeStatus(NamedTuple):
    asked: Mode
    active: Mode
    #: The device has announced the SDK.
    sdk: bool
    #: A switch to `asked` that the device has yet to confirm.
    pending: bool
    #: A line for the operator when the device cannot do as asked, or empty.
    problem: str
    #: The channels that it has confirmed it keeps to; empty when it is free to use all.
    channels_hz: tuple[int, ...]


def active_mode(device: Device, options: Options) -> Mode:
    """The mode in force: for a device that runs the SDK, the last one that it confirmed."""
    if options.mode is Mode.OBSERVE:
        return Mode.OBSERVE
    return Mode.CENTRALIZED if device.sdk is None else device.sdk.mode


def standing(device: Device, options: Options) -> ModeStatus:
    sdk, asked, active = device.sdk, options.mode, active_mode(device, options)
    if sdk is None:
        return ModeStatus(asked, active, False, False, NEEDS_SDK.format(asked) if asked.on_device else "", ())
    problem = ""
    if asked.on_device and not sdk.can_learn:
        problem = CANNOT_LEARN.format(asked)
    elif sdk.refused is not None and asked is not Mode.OBSERVE:
        problem = REFUSED.format(sdk.refusal)
    elif (
        active.on_device
        and active is asked
        and sdk.held
        and (options.margin_db or options.battery_mah_per_year)
    ):
        problem = OLD_SDK if not sdk.extended else CUCB_IS_UNBOUNDED if options.policy == "cucb" else ""
    mask = sdk.held.channel_mask if sdk.held else 0
    channels = tuple(sorted(hz for index, hz in sdk.frequencies_hz.items() if mask >> index & 1))
    return ModeStatus(asked, active, True, active is not asked and not problem, problem, channels)


#: The name in the first release.
Standing = ModeStatus
