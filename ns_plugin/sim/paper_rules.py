"""Which packets arrive in the paper's cell, for many packets at once, under two readings of the paper.

`printed` follows its equations, as `Air` does packet by packet. `earlier-code` takes the choices of its
authors' earlier public simulator, which docs/judge/paper.md lists.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ns_plugin.core.radio import SNR_FLOOR_DB
from ns_plugin.world.air import CAPTURE_DB, SENSITIVITY_DBM, Floats

Variant = Literal["printed", "earlier-code"]
VARIANTS: dict[Variant, str] = {"printed": "As printed", "earlier-code": "Earlier code"}
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

#: The earlier code's path loss exponent. The paper's table has 1.
EARLIER_EXPONENT = 2.32
#: In the earlier code, an overlap with no more than this many symbols of a preamble does no harm.
SPARE_SYMBOLS = 3
#: The earlier code's rewards to the (channel, SF, power) for a packet that is too weak, and for one that
#: collides. The paper's are all 0. In both a delivery earns 1.
EARLIER_REWARDS = ((0.0, -0.5, -1.0), (-0.5, -1.0, 0.0))
_SENSITIVITY_DBM = np.array([SENSITIVITY_DBM.get(sf, 0) for sf in range(13)])
_FLOOR_RATIO = 10 ** (np.array([SNR_FLOOR_DB.get(sf, 0) for sf in range(13)]) / 10)


class Packets(NamedTuple):
    """Packets at one gateway, in order of start, on a timeline that loops after `span_s`."""

    span_s: float
    start: Floats
    airtime_s: Floats
    node: Indices
    channel: Indices
    sf: Indices
    rssi: Floats

    def overlaps(self) -> tuple[Indices, Indices, Floats]:
        """Pairs of packets from different nodes: the earlier, the later, and how long the earlier goes on."""
        count, end = len(self.start), self.start + self.airtime_s
        starts = np.concatenate([self.start, self.start + self.span_s])
        followers = np.searchsorted(starts, end) - np.arange(1, count + 1)
        earlier = np.repeat(np.arange(count), followers)
        later = earlier + 1 + np.arange(len(earlier)) - (followers.cumsum() - followers)[earlier]
        rest_s = end[earlier] - starts[later]
        later[later >= count] -= count
        others = np.flatnonzero(self.node[earlier] != self.node[later])
        return earlier[others], later[others], rest_s[others]

    def collided(self, first: Indices, second: Indices) -> Flags:
        """Of these overlapping pairs, those on one channel and SF destroy each other, but for capture."""
        key = 16 * self.channel + self.sf
        alike = key[first] == key[second]
        first, second = first[alike], second[alike]
        lead_db = self.rssi[first] - self.rssi[second]
        destroyed = np.zeros(len(self.start), np.bool_)
        destroyed[first[lead_db < CAPTURE_DB]] = True
        destroyed[second[-lead_db < CAPTURE_DB]] = True
        return destroyed


def arrive_as_printed(packets: Packets, noise_dbm: Floats) -> tuple[Flags, Flags]:
    """Which packets are strong enough, by sensitivity and SINR, and which of those escape collision."""
    earlier, later, _ = packets.overlaps()
    shared = packets.channel[earlier] == packets.channel[later]
    earlier, later = earlier[shared], later[shared]
    crossed = packets.sf[earlier] != packets.sf[later]
    signal_mw, unwanted_mw = (np.exp(dbm * np.log(10) / 10) for dbm in (packets.rssi, noise_dbm))
    for victim, rival in ((earlier, later), (later, earlier)):
        unwanted_mw += np.bincount(victim[crossed], signal_mw[rival[crossed]], len(signal_mw))
    clear = signal_mw >= unwanted_mw * _FLOOR_RATIO[packets.sf]
    strong = clear & (packets.rssi >= _SENSITIVITY_DBM[packets.sf])
    return strong, strong & ~packets.collided(earlier, later)


def arrive_as_in_earlier_code(packets: Packets, jitter_db: Floats) -> tuple[Flags, Flags]:
    """The same, with another SNR test and collisions that spare the start of the preamble.

    The test divides a packet's RSSI by the sum of the RSSIs already on the air, on any channel. All are
    near -120, so the ratio is about one over their number. A packet lost on arrival harms no earlier one.
    """
    earlier, later, rest_s = packets.overlaps()
    harmful = rest_s > SPARE_SYMBOLS * (1 << packets.sf[later]) / 125_000
    earlier, later = earlier[harmful], later[harmful]
    ratio = packets.rssi / (np.bincount(later, packets.rssi[earlier], len(jitter_db)) + jitter_db)
    clear = (ratio < 0) | (ratio >= _FLOOR_RATIO[packets.sf])
    strong = clear & (packets.rssi >= _SENSITIVITY_DBM[packets.sf])
    return strong, strong & ~packets.collided(earlier[strong[later]], later[strong[later]])


def earlier_sf_bonuses() -> dict[int, float]:
    """Each SF's bonus when the 2^SF of the paper's reward is read as Python does: as exclusive or.

    The earlier code writes it so. In its last commit the line that adds the bonus is commented out.
    """
    rates = {sf: sf / (2 ^ sf) for sf in SENSITIVITY_DBM}
    return {sf: rate / sum(rates.values()) for sf, rate in rates.items()}
