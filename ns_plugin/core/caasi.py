"""CAASI: survey the channels, allocate them, and prune the spreading factors.

Class A devices cannot follow the paper's TDMA survey, but they hop, so ordinary traffic fills the
node x channel matrix. A cell is the devices that share a best gateway.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec import Struct

from ns_plugin.core import channel_quality
from ns_plugin.core.link import Link
from ns_plugin.core.radio import SNR_FLOOR_DB

RANKINGS = ("delivery", "paper")
#: The paper's PDR_min: a spreading factor that delivers less at full power is pruned.
MIN_PDR = 0.25
#: Frames per channel that a survey needs before it is used, and that it remembers.
READY_FRAMES, MEMORY_FRAMES = 3, 64
MAX_CHANNELS = 64
#: A channel that delivers half as often as the others ranks like one this much weaker.
HALF_DELIVERY_DB = 6.0
#: The cost of a channel that carries twice its share of the cell's devices.
CROWDING_DB = 6.0
#: An assignment has drifted when its channels are this much worse than the best, or when the
#: device's level has moved by twice this.
DRIFT_DB = 3.0


class Survey(Struct, array_like=True, gc=False):
    """One device's row of the matrix."""

    #: Frequency -> frames heard there, and their mean level.
    channels: dict[int, tuple[float, float]] = {}

    def record(self, frequency_hz: int, level_db: float, memory: int = MEMORY_FRAMES) -> None:
        channels = self.channels
        count, mean = channels.get(frequency_hz, (0.0, 0.0))
        if count or len(channels) < MAX_CHANNELS:
            channels[frequency_hz] = (count + 1, mean + (level_db - mean) / (count + 1))
        if count >= memory:
            self.channels = {hz: (frames / 2, level) for hz, (frames, level) in channels.items()}

    @property
    def frames(self) -> float:
        return self._overall()[0]

    @property
    def level_db(self) -> float:
        return self._overall()[1]

    def _overall(self) -> tuple[float, float]:
        frames = total_db = 0.0
        for count, level in self.channels.values():
            frames += count
            total_db += count * level
        return frames, total_db / frames if frames else 0.0

    def ready(self, channels: int) -> bool:
        return self.frames >= READY_FRAMES * channels > 0

    def scores(self, channels: Iterable[int]) -> dict[int, float]:
        """Each channel's worth in dB against the device's average, by level and by what arrives.

        Level alone hides a dead channel, as only its few good frames are ever seen.
        """
        frames, overall = self._overall()
        fair, unheard, scores = frames / (len(self.channels) or 1), (0.0, overall), {}
        # Hopping is random: only a shortfall beyond chance counts.
        chance = 0.5 + 1.5 * math.sqrt(fair)
        for hz in channels:
            count, level = self.channels.get(hz, unheard)
            scores[hz] = (level - overall) * count / (count + 2)
            if count + chance < fair:
                scores[hz] += HALF_DELIVERY_DB * math.log2((count + chance) / fair)
        return scores


class Assignment(Struct, frozen=True, array_like=True, gc=False):
    gateway: str
    channels_hz: tuple[int, ...]
    sfs: tuple[int, ...]
    #: The device's level when this was made.
    level_db: float
    #: Made for the whole cell at once, and not for this device alone.
    with_cell: bool = False


def weak_channels(counts: Mapping[int, float]) -> list[int]:
    """The worst of the weak channels, by counts alone: those that deliver under a third of the usual."""
    rows = {hz: (count, 0.0) for hz, count in counts.items()}
    return sorted(channel_quality.weak_channels(rows, share=channel_quality.JAMMED_SHARE))


def usable_sfs(link: Link, sfs: Sequence[int]) -> tuple[int, ...]:
    """The spreading factors left after pruning, fastest first. The slowest always stays."""
    usable = sorted(sfs)
    while len(usable) > 1 and link.reach(SNR_FLOOR_DB[usable[0]]) < MIN_PDR:
        del usable[0]
    return tuple(usable)


def place(survey: Survey, load: dict[int, int], size: int) -> tuple[int, ...]:
    """The best `size` channels for one device, given and added to each channel's `load`."""
    fair = sum(load.values()) / len(load) + size
    costs = [(CROWDING_DB * load[hz] / fair - score, hz) for hz, score in survey.scores(load).items()]
    costs.sort()
    chosen = sorted([hz for _, hz in costs[:size]])
    for hz in chosen:
        load[hz] += 1
    return tuple(chosen)


def has_drifted(survey: Survey, assignment: Assignment, channels: Iterable[int]) -> bool:
    scores = survey.scores({*channels, *assignment.channels_hz})
    size = len(assignment.channels_hz)
    held = sum(scores[hz] for hz in assignment.channels_hz)
    best = sum(sorted(scores.values())[-size:])
    return (best - held) / size > DRIFT_DB or abs(survey.level_db - assignment.level_db) > 2 * DRIFT_DB


def allocate(
    surveys: Sequence[Survey], channels_hz: Sequence[int], size: int, ranking: str = "delivery"
) -> list[tuple[int, ...]]:
    """A group of `size` channels for each device of one cell, in the order of `surveys`.

    Both rankings serve the weakest devices first. The `paper` ranks channels by mean level over the
    cell and deals them to equal groups; `delivery` lets each device take its own best.
    """
    weakest_first = sorted(range(len(surveys)), key=lambda index: surveys[index].level_db)
    groups: list[tuple[int, ...]] = [()] * len(surveys)
    if ranking == "paper" and surveys:
        ranked = _by_mean_level(surveys, channels_hz)
        size = min(size, len(ranked))
        for rank, index in enumerate(weakest_first):
            first = rank * len(ranked) // len(surveys) // size * size
            groups[index] = tuple(sorted(ranked[(first + i) % len(ranked)] for i in range(size)))
    else:
        load = dict.fromkeys(channels_hz, 0)
        for index in weakest_first:
            groups[index] = place(surveys[index], load, size)
    return groups


def _by_mean_level(surveys: Sequence[Survey], channels_hz: Sequence[int]) -> list[int]:
    matrix = np.array([[survey.channels.get(hz, (0.0, 0.0)) for hz in channels_hz] for survey in surveys])
    counts, sums = matrix[..., 0].sum(axis=0), matrix.prod(axis=2).sum(axis=0)
    quality = np.divide(sums, counts, out=np.full(len(counts), -np.inf), where=counts > 0)
    return [channels_hz[i] for i in np.argsort(-quality, kind="stable")]
