"""The region, channels and data rates behind a log that does not name them."""

from collections.abc import Collection

from msgspec import structs

from ns_plugin.core import REGIONS, Region, Uplink
from ns_plugin.replay.readers.fields import NO_DATA_RATE, NO_GATEWAYS, LoraRate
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
    usual, defaults = set(gateway_channels(region)), set(region.default_channels_hz)
    return usual if heard_hz <= usual else defaults if heard_hz & defaults else set()


def with_data_rate(
    uplink: Uplink, rate: LoraRate | None, has_dr: bool, region: Region | None
) -> tuple[Uplink, str]:
    """The uplink with its DR worked out from `rate`, unless it `has_dr`; and a caveat if the two disagree."""
    dr, unsupported, caveat = uplink.dr, uplink.unsupported, ""
    if region is not None and rate is not None:
        is_steered = rate.bandwidth_khz == 125 and rate.sf in region.sfs
        stated = region.sfs.index(rate.sf) if is_steered else region.max_dr + 1
        if has_dr and stated != min(dr, region.max_dr + 1):
            caveat = (
                f"The log's spreading factors are not those of its data rates in {region.name} (--region)."
            )
        if not has_dr or (dr == 0 and is_steered):  # A converter writes 0 for a dr that was missing.
            dr = stated
    elif not has_dr and rate is None:
        unsupported = unsupported or NO_DATA_RATE
    unsupported = unsupported or ("" if uplink.receptions else NO_GATEWAYS)
    if (dr, unsupported) != (uplink.dr, uplink.unsupported):
        uplink = structs.replace(uplink, dr=dr, unsupported=unsupported)
    return uplink, caveat
