"""The channels that a device has been told to use, from the MAC commands in the frame log.

Without them a dead channel looks like one that is masked out. A mask names channels by index. In
a fixed plan the region gives each index its frequency; elsewhere a NewChannelReq does, or else the join's
CFList, which the frame log shows only encrypted.
"""

from collections.abc import Collection, Iterable, Sequence

from msgspec import Struct

from ns_plugin.core.events import Downlink, Uplink
from ns_plugin.core.regions import Region

#: NewChannelReq turns channels on. If any is to stay off, ChirpStack sends a mask within this many frames.
SETTLING_FRAMES = 6

Pairs = tuple[tuple[int, int], ...]


class Reading(Struct, frozen=True, array_like=True, gc=False):
    """A device's totals at a moment, or the difference of two."""

    time: float = 0.0
    received: int = 0
    lost: int = 0
    bits: int = 0
    battery_mj: float = 0.0

    def since(self, earlier: "Reading") -> "Reading":
        return Reading(
            self.time - earlier.time,
            self.received - earlier.received,
            self.lost - earlier.lost,
            self.bits - earlier.bits,
            self.battery_mj - earlier.battery_mj,
        )


class ChannelMask(Struct, array_like=True, gc=False):
    #: The indices that are on, or none until a command has shown them.
    indices: tuple[int, ...] = ()
    #: The indices that a NewChannelReq has defined, as bits; and their frequencies, where not the stock ones.
    defined: int = 0
    frequencies_hz: dict[int, int] = {}
    #: The last downlink's commands, which await their answer.
    masks: Pairs = ()
    new_channels: Pairs = ()
    #: Frames until the survey is brought in line with the mask; and the channels that the mask had then.
    settling: int = 0
    count: int = 0
    #: The device does not hop over the whole mask: it ignores part of it, or we missed a change.
    contradicted: bool = False
    #: The test for unused channels: those not heard since it began; the frames sent and lost; their copies.
    unheard_hz: set[int] = set()
    frames: int = 0
    lost: int = 0
    copies: int = 1
    #: The weak channels of its best gateway, when its own were last worked out.
    gateway_weak_hz: frozenset[int] = frozenset()
    #: Its totals when it was first found to have weak channels, and when its channels last changed; and
    #: what it delivered and spent between the two.
    at_weak: Reading | None = None
    at_change: Reading | None = None
    before_change: Reading | None = None
    #: Its totals of frames sent and lost, when a frame was last added to its survey.
    surveyed_frames: int = 0
    surveyed_lost: int = 0
    #: The time of the first uplink after the last join that we saw, or None until that uplink.
    joined: float | None = 0.0

    def see_join(self) -> None:
        self.indices = self.masks = self.new_channels = ()
        self.defined, self.frequencies_hz, self.settling, self.joined = 0, {}, 0, None

    def see_downlink(self, downlink: Downlink) -> None:
        self.masks, self.new_channels = downlink.masks, downlink.new_channels

    def see_uplink(self, uplink: Uplink, region: Region) -> bool:
        """Take its answers. True once the commands of a change are over, and the survey should follow."""
        if self.joined is None:
            self.joined = uplink.time
        if self.masks or self.new_channels:
            masks, new_channels, mac = self.masks, self.new_channels, uplink.mac
            self.masks = self.new_channels = ()
            if new_channels and mac is not None and mac.new_channels_accepted and not region.fixed_plan:
                self._define(new_channels, region)
            # With the ADR bit off, a device takes the mask alone.
            if masks and mac and mac.answer and (all(mac.answer) if uplink.adr else mac.answer.channels):
                self._apply(masks, region)
        if not self.settling:
            return False
        self.settling -= 1
        return not self.settling

    def channels_hz(self, region: Region, heard_hz: Iterable[int]) -> set[int] | None:
        """The frequencies that are on, if known. `heard_hz` are those in use at its gateway.

        An index that we never saw defined has its stock frequency, unless that leaves one of those out.
        """
        known = [self._frequency_hz(index, region) for index in self.indices]
        channels, defaults = set(known), len(region.default_channels_hz)
        if not channels or 0 in channels:
            return None
        if all(index < defaults or self.defined >> index & 1 for index in self.indices):
            return channels
        return channels if len(channels) == len(known) and channels.issuperset(heard_hz) else None

    def _frequency_hz(self, index: int, region: Region) -> int:
        stock = stock_channels(region)
        return self.frequencies_hz.get(index, stock[index] if index < len(stock) else 0)

    def _define(self, new_channels: Pairs, region: Region) -> None:
        indices = set(self.indices or range(len(region.default_channels_hz)))
        before = {self._frequency_hz(index, region) for index in self.indices}, self.defined
        for index, hz in new_channels:
            if index < 16:
                self.frequencies_hz.pop(index, None)
                if hz != self._frequency_hz(index, region) or not hz:
                    self.frequencies_hz[index] = hz
                self.defined |= 1 << index
                indices.add(index)
        self._keep(indices, region)
        if before != ({self._frequency_hz(index, region) for index in self.indices}, self.defined):
            self.settling = SETTLING_FRAMES

    def _apply(self, masks: Pairs, region: Region) -> None:
        indices, everything = set(self.indices), range(len(region.default_channels_hz))
        for control, bits in masks:
            if control == 6:
                indices = set(everything) if region.fixed_plan else {*everything, *self.frequencies_hz}
            elif control == 7:
                indices = set()
            elif region.fixed_plan or not control:
                block = range(16 * control, 16 * control + 16)
                indices = indices.difference(block) | {index for index in block if bits >> index % 16 & 1}
        self._keep(indices, region)
        self.settling = 1

    def _keep(self, indices: Collection[int], region: Region) -> None:
        """Store the indices of those channels that carry 125 kHz LoRa."""
        most = len(region.default_channels_hz) if region.fixed_plan else 16
        self.indices = tuple(sorted(i for i in indices if i < most and self.frequencies_hz.get(i) != 0))


def stock_channels(region: Region) -> tuple[int, ...]:
    """The frequency of each index under ChirpStack's stock configuration."""
    return region.default_channels_hz + region.stock_extra_hz


def masks_for(channels_hz: Iterable[int], all_hz: Sequence[int], region: Region) -> Pairs:
    """The LinkADRReq's masks that leave these channels on, of a server's `all_hz`."""
    stock = stock_channels(region)
    if not set(all_hz) <= set(stock):
        stock = (*region.default_channels_hz, *(hz for hz in all_hz if hz not in region.default_channels_hz))
    blocks: dict[int, int] = {}
    for index in map(stock.index, channels_hz):
        blocks[index // 16] = blocks.get(index // 16, 0) | 1 << index % 16
    return tuple(sorted(blocks.items()))


def in_sub_bands_of(heard_hz: Iterable[int], channels_hz: Iterable[int], region: Region) -> list[int]:
    """Those of `channels_hz` that share a sub-band of eight with a heard one. All, if the plan has none."""
    if not region.fixed_plan:
        return list(channels_hz)
    first_hz = region.default_channels_hz[0]
    sub_bands = {(hz - first_hz) // 1_600_000 for hz in heard_hz}
    return [hz for hz in channels_hz if (hz - first_hz) // 1_600_000 in sub_bands]


def enabled_together(hz: int, channels_hz: Iterable[int], region: Region) -> list[int]:
    """Those of `channels_hz` that are enabled along with `hz`: its sub-band, the defaults, or the extras."""
    if region.fixed_plan:
        return in_sub_bands_of([hz], channels_hz, region)
    defaults = region.default_channels_hz
    return [each for each in channels_hz if (each in defaults) == (hz in defaults)]
