"""The node SDK on a modelled device: what an adapter does for a real stack."""

from collections.abc import Sequence
from typing import Any, Self

from node_sdk import config, regions
from node_sdk.fixed import indices
from node_sdk.uplink import UplinkSettings
from ns_plugin.core.events import Setting
from ns_plugin.core.options import Mode
from ns_plugin.core.radio import LISTEN_S, SUPPLY_VOLTS, Radio
from ns_plugin.core.regions import Region
from ns_plugin.core.sdk.inbox import region_code
from ns_plugin.core.sdk.state import MODES
from ns_plugin.world.device import EndDevice


def sdk_config(
    region: Region, radio: Radio, channels: int, mode: Mode, target_pdr: float = 0.96
) -> config.Config:
    """The configuration that a device's maker would write. The duty cycle is left to the stack."""
    payloads = dict(zip(region.sfs, region.payload_limits, strict=True))
    rules = regions.RegionRules(
        region_code(region),
        tuple(payloads.get(sf, 0) for sf in regions.SFS),
        int(region.max_eirp_dbm),
        region.max_power_index,
        min_channels=region.min_channels if region.fixed_plan else 1,
        dr0_sf=region.sfs[0],
    )
    powers = range(int(radio.max_dbm), int(radio.transmit_ma[0][0]) - 1, -2)
    supply_mw = (radio.transmit_mj(dbm, 1.0) - radio.listen_mj(LISTEN_S) for dbm in powers)
    supply = tuple(round(10 * mw / SUPPLY_VOLTS) for mw in supply_mw)
    return config.Config(
        rules,
        channels=channels,
        radio=config.RadioProfile(powers[0], supply, round(10 * radio.listen_ma)),
        mode=MODES.index(mode),
        target_pdr=target_pdr,
    )


def steer(device: EndDevice, settings: UplinkSettings, channels_hz: Sequence[int]) -> None:
    """Apply the SDK's settings to the next frame. `channels_hz` is by the SDK's channel index."""
    dr, power, nb_trans = device.setting
    device.adr = settings.adr
    device.setting = Setting(
        dr if settings.dr is None else settings.dr,
        power if settings.power_index is None else settings.power_index,
        settings.nb_trans or nb_trans,
    )
    if settings.channel is None:
        device.channels_hz = tuple(channels_hz[index] for index in indices(settings.channel_mask))
    elif device.setting.nb_trans == 1:
        device.channels_hz = (channels_hz[settings.channel],)
    else:
        repeats_hz = [channels_hz[index] for index in indices(settings.repeat_mask)]
        device.channels_hz = _CopyChannels(device, channels_hz[settings.channel], repeats_hz)


class _CopyChannels(tuple[int, ...]):
    """A mask that the adapter changes in mid-frame: one channel for the first copy, others for repeats."""

    _device: EndDevice
    _first_hz: int

    def __new__(cls, device: EndDevice, first_hz: int, repeats_hz: Sequence[int]) -> Self:
        channels = super().__new__(cls, repeats_hz)
        channels._device, channels._first_hz = device, first_hz
        return channels

    def __getitem__(self, index: Any) -> Any:
        is_first = self._device.repeats_left == self._device.setting.nb_trans - 1
        return self._first_hz if is_first else super().__getitem__(index)
