"""The region and channels behind a log that does not name them."""

from collections.abc import Collection

from ns_plugin.core.regions import REGIONS, Region
from ns_plugin.world.air import gateway_channels

#: A network's extra channels lie within this of its region's default ones.
_NEARBY_HZ = 5_000_000
#: Each band in MHz, and the most usual region there.
_BANDS = (
    (433, 435, "EU433"),
    (470, 510, "CN470"),
    (779, 787, "CN779"),
    (863, 870, "EU868"),
    (902, 915, "US915"),
    (915, 921, "AU915"),
    (921, 924, "AS923"),
    (924, 928, "AU915"),
)
_SUB_BAND = 8


def guess_region(frequency_hz: int, heard_hz: Collection[int]) -> Region | None:
    """The region of one uplink, given every frequency in its log."""
    for region in REGIONS.values():
        defaults = region.default_channels_hz
        if abs(defaults[0] - frequency_hz) <= _NEARBY_HZ and all(hz in heard_hz for hz in defaults):
            return region
    return next((REGIONS[name] for low, high, name in _BANDS if low <= frequency_hz / 1e6 < high), None)


def usual_channels(region: Region, heard_hz: set[int]) -> set[int]:
    """The channels that a device heard on `heard_hz` would usually hop over."""
    if region.fixed_plan:
        band = region.default_channels_hz
        groups = [set(band[first : first + _SUB_BAND]) for first in range(0, len(band), _SUB_BAND)]
        return max(groups, key=lambda group: len(group & heard_hz))
    usual = set(gateway_channels(region))
    return usual if heard_hz <= usual else set(region.default_channels_hz)
