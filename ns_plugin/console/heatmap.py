"""The API's cells laid out as gateways by channels, each square with its text and its shade."""

import bisect
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ns_plugin.control.v1 import control_pb2 as pb

#: A count of frames within this many standard deviations of an even share is not shaded.
CHANCE_DEVIATIONS = 2


class Measure(NamedTuple):
    title: str
    explanation: str
    #: The values at which each shade gives way to the next, from the worst to the best, and their unit.
    edges: tuple[float, ...]
    unit: str


MEASURES = {
    "frames": Measure(
        "Frames",
        "Frames that arrived on each channel, against an even share of the row. Devices hop evenly, "
        "so a channel far under 100% loses frames. What may be chance is not shaded, nor is a row in which "
        "most devices have the SDK and choose their channels.",
        (35, 60, 80, 120, 150),
        "%",
    ),
    "snr": Measure(
        "SNR",
        "Mean SNR at full power in dB, shaded by its distance from the mean of the row.",
        (-6, -3, -1.5, 1.5, 3),
        "dB",
    ),
}


class Square(NamedTuple):
    text: str
    #: An index into the shades, or None for a channel with no figure.
    shade: int | None
    channel: pb.Channel | None


class HeatMap(NamedTuple):
    region: str
    frequencies_hz: list[int]
    rows: list[tuple[pb.Cell, list[Square]]]


def worst_first(cells: Iterable[pb.Cell]) -> list[pb.Cell]:
    """Those with the most weak channels, then those with the most devices."""
    return sorted(cells, key=lambda cell: (-sum(each.weak for each in cell.channels), -cell.devices))


def by_region(cells: Sequence[pb.Cell], measure: str) -> list[HeatMap]:
    maps = []
    for region in sorted({cell.region for cell in cells}):
        own = [cell for cell in cells if cell.region == region]
        columns = sorted({channel.frequency_hz for cell in own for channel in cell.channels})
        maps.append(HeatMap(region, columns, [(cell, _squares(cell, columns, measure)) for cell in own]))
    return maps


def _squares(cell: pb.Cell, columns: list[int], measure: str) -> list[Square]:
    frames, squares = sum(channel.frames for channel in cell.channels), {}
    mean_db = sum(channel.frames * channel.snr_db for channel in cell.channels) / (frames or 1)
    for channel in cell.channels:
        if measure == "frames" and frames:
            value = 100 * channel.frames * len(cell.channels) / frames
            text = f"{value:.0f}%"
            even = frames / len(cell.channels)
            may_be_chance = not channel.weak and (channel.frames - even) ** 2 < CHANCE_DEVIATIONS**2 * even
            if may_be_chance or 2 * cell.sdk > cell.devices:
                value = 100
        elif measure == "snr" and channel.HasField("snr_db"):
            value, text = channel.snr_db - mean_db, f"{channel.snr_db:z.1f}"
        else:
            continue
        squares[channel.frequency_hz] = Square(text, bisect.bisect(MEASURES[measure].edges, value), channel)
    return [squares.get(hz, Square("", None, None)) for hz in columns]
