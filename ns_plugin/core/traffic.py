"""A gateway's traffic by spreading factor and SNR, and the collisions that follow from it."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from ns_plugin.core.link import normal_cdf
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, SNR_FLOOR_DB, airtime_s

SFS = range(7, 13)
LOWEST_DB, BIN_DB, BINS = -21.0, 3.0, 17
CELLS = len(SFS) * BINS
#: Counts become rates this often: sooner while a gateway is new to us, later while it hears few frames.
FIRST_WINDOW_S, WINDOW_S, LONGEST_WINDOW_S = 300.0, 1800.0, 14_400.0
ENOUGH_FRAMES = 256
#: A frame survives another of its spreading factor that is this much weaker.
CAPTURE_DB = 6.0
#: Fading blurs each threshold by about this much, and leaves a frame at least this far above its floor.
BLUR_DB, LEAST_MARGIN_DB = 2.0, 1.5
#: Frames too weak to be heard are in no count, and still collide.
UNHEARD_FACTOR = 1.2

Floats = NDArray[np.float64]


class Collisions(NamedTuple):
    """Two tables for `look_up`."""

    #: The chance that a transmission is destroyed by others.
    suffered: list[float]
    #: The transmissions of others that it destroys, on average.
    caused: list[float]


class Traffic(Struct, array_like=True, gc=False):
    #: Transmissions in each cell since `since`, and their payload bytes in all.
    counts: list[int] = field(default_factory=lambda: [0] * CELLS)
    payload_bytes: int = 0
    #: The frames heard that these counts rest on.
    frames: int = 0
    since: float = 0.0
    #: Transmissions per second and channel in each cell, as little-endian 32-bit floats.
    rates: bytes = bytes(4 * CELLS)
    usual_payload: int = 0
    #: The time that `rates` still stand for.
    memory_s: float = 0.0

    def count(self, time: float, sf: int, snr_db: float, copies: int, payload: int, channels: int) -> None:
        place = (snr_db - LOWEST_DB) / BIN_DB + 0.5
        self.counts[(sf - 7) * BINS + (BINS - 1 if place >= BINS else int(place) if place > 0 else 0)] += (
            copies
        )
        self.payload_bytes += copies * payload
        self.frames += 1
        elapsed, window_s = time - self.since, WINDOW_S if self.frames >= ENOUGH_FRAMES else LONGEST_WINDOW_S
        if elapsed >= window_s or elapsed >= FIRST_WINDOW_S + 3 * self.memory_s:
            self._close_window(time, channels)

    def _close_window(self, time: float, channels: int) -> None:
        span = self.memory_s + time - self.since
        rates = (np.frombuffer(self.rates, "<f4") * self.memory_s + np.array(self.counts) / channels) / span
        self.rates = rates.astype("<f4").tobytes()
        self.usual_payload = round(self.payload_bytes / sum(self.counts))
        self.counts, self.payload_bytes, self.frames, self.since = [0] * CELLS, 0, 0, time
        self.memory_s = min(span / 2, LONGEST_WINDOW_S)

    @property
    def collisions(self) -> Collisions:
        return _collisions(self.rates, self.usual_payload)

    def collisions_with_margin(self, margin_db: int) -> Collisions:
        """If every device slowed down until its frames had this margin."""
        return _collisions(_slowed(self.rates, margin_db), self.usual_payload)


def look_up(table: list[float], sf: int, snr_db: float) -> float:
    """A table's value for a transmission that arrives with about this SNR."""
    place, row = (snr_db - LOWEST_DB) / BIN_DB, (sf - 7) * BINS
    if not 0 < place < BINS - 1:
        return table[row + BINS - 1 if place > 0 else row]
    whole = int(place)
    low = table[row + whole]
    return low + (table[row + whole + 1] - low) * (place - whole)


@lru_cache(maxsize=512)
def _collisions(packed_rates: bytes, payload: int) -> Collisions:
    """Arrivals are Poisson, and two frames overlap when they start within the sum of their airtimes."""
    rates, destroys = np.frombuffer(packed_rates, "<f4").astype(float), _destroys()
    airtimes = np.repeat([airtime_s(sf, payload + FRAME_OVERHEAD_BYTES) for sf in SFS], BINS)
    suffered = airtimes * (destroys @ rates) + destroys @ (rates * airtimes)
    caused = airtimes * (rates @ destroys) + (rates * airtimes) @ destroys
    return Collisions((-np.expm1(-UNHEARD_FACTOR * np.minimum(suffered, 3))).tolist(), caused.tolist())


@lru_cache(maxsize=512)
def _slowed(packed_rates: bytes, margin_db: int) -> bytes:
    rates = np.frombuffer(packed_rates, "<f4").reshape(len(SFS), BINS).copy()
    for row, sf in enumerate(SFS[:-1]):
        is_short = LOWEST_DB + BIN_DB * np.arange(BINS) < SNR_FLOOR_DB[sf] + margin_db
        rates[row + 1] += rates[row] * is_short
        rates[row] *= ~is_short
    return rates.tobytes()


@cache
def _destroys() -> Floats:
    """The chance that a frame of the row's cell is lost when one of the column's overlaps it."""
    cells = [(sf, LOWEST_DB + BIN_DB * place) for sf in SFS for place in range(BINS)]
    return np.array([[_is_lost(*victim, *other) for other in cells] for victim in cells])


def _is_lost(sf: int, snr_db: float, other_sf: int, other_db: float) -> float:
    if sf == other_sf:
        return normal_cdf((other_db + CAPTURE_DB - snr_db) / BLUR_DB)
    # Another spreading factor only adds to the noise, and is to blame for its share of it.
    noise = 1 + 10 ** (other_db / 10)
    margin_db = max(snr_db - SNR_FLOOR_DB[sf], LEAST_MARGIN_DB)
    return normal_cdf((10 * math.log10(noise) - margin_db) / BLUR_DB) * (1 - 1 / noise)


NO_COLLISIONS = Collisions([0.0] * CELLS, [0.0] * CELLS)
