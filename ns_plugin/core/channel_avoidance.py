"""Extra channels that look weak only because some devices never use them.

Some stacks accept the extra channels and keep to the default ones. Where many frames are lost for other
reasons, the gateway's test cannot tell that from a jam. The devices that do use extra channels can.
"""

from collections import defaultdict
from collections.abc import Collection

from ns_plugin.core.channel_quality import WEAK_SHARE
from ns_plugin.core.regions import Region
from ns_plugin.core.state import Device

#: Devices that keep to the default channels can mislead once they send this share of the frames.
LEAST_SHARE = 0.2
#: A device that delivers less than this may be losing all that it sends on the extra channels.
LEAST_PDR = 0.5


class Avoidance:
    """`add` each device whose gateway has weak channels."""

    def __init__(self, region: Region) -> None:
        self._default_hz = frozenset(region.default_channels_hz)
        #: All frames, and those of devices that were heard on default channels alone.
        self._frames = self._default_only = 0.0
        #: Of the other devices, by weak channel: the frames heard, and those that a sound one would have.
        self._heard: defaultdict[int, float] = defaultdict(float)
        self._due: defaultdict[int, float] = defaultdict(float)

    def add(self, device: Device, weak_hz: Collection[int]) -> None:
        counts, totals = {hz: count for hz, (count, _) in device.survey.channels.items()}, device.totals
        frames = device.survey.frames
        self._frames += frames
        if self._default_hz.issuperset(hz for hz, count in counts.items() if count):
            self._default_only += frames * (totals.received > LEAST_PDR * (totals.received + totals.lost))
        elif sound := [count for hz, count in counts.items() if hz not in weak_hz]:
            for hz in counts.keys() & weak_hz:
                self._heard[hz] += counts[hz]
                self._due[hz] += sum(sound) / len(sound)

    def channels_hz(self) -> set[int]:
        """The weak channels that are sound for the devices which use them."""
        if self._default_only <= LEAST_SHARE * self._frames:
            return set()
        return {hz for hz, due in self._due.items() if self._heard[hz] > WEAK_SHARE * due} - self._default_hz
