"""What each fixed setting delivers on a recording, worked out from all of its transmissions."""

from functools import lru_cache

import numpy as np

from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.hindsight.planner import Planner
from ns_plugin.world.air import Floats
from ns_plugin.world.recording import Recording

#: The moments of the run at which delivery is worked out.
MOMENTS = 4000


class RecordedPlanner(Planner):
    def __init__(self, fleet: Fleet, recording: Recording) -> None:
        super().__init__(fleet)
        settings = self.sfs, self.powers_dbm, len(self.repeats), fleet.channels_hz
        table = _delivery(recording, fleet.scenario.hours, *settings)
        self._delivery = table[np.arange(len(fleet.devices)) % len(table)]

    def plan(self, price: float) -> float:
        self.choice = (self._delivery - price * self.energy_mj.ravel()).argmax(1)
        return float(np.take_along_axis(self._delivery, self.choice[:, None], 1).mean())


@lru_cache(maxsize=4)
def _delivery(
    recording: Recording,
    hours: float,
    sfs: tuple[int, ...],
    powers_dbm: tuple[float, ...],
    most_repeats: int,
    channels_hz: tuple[int, ...],
) -> Floats:
    """By recorded device and setting."""
    times = (np.arange(MOMENTS) + 0.5) * hours * 3600 / MOMENTS % recording.duration_s
    rows = []
    for device in range(len(recording.devices)):
        for sf in sfs:
            for dbm in powers_dbm:
                runs = [_all_lost(recording, device, sf, dbm, hz, times, most_repeats) for hz in channels_hz]
                rows.append(1 - _frame_lost(runs))
    return np.reshape(rows, (len(recording.devices), -1))


def _all_lost(
    recording: Recording, device: int, sf: int, dbm: float, hz: int, times: Floats, most: int
) -> Floats:
    """For k from 0 to `most`, and each time: the chance that k copies on this channel are all lost.

    Each copy takes the next unused transmission before or after that time, as `RecordedAir` does.
    """
    trace = recording.trace(device, sf, dbm, hz)
    lost = np.array([recording.reading(trace, i, dbm) is None for i in range(len(trace.times))])
    after = np.searchsorted(trace.times, times, "right")
    steps = np.arange(most)[:, None]
    sides = [lost[indices % len(lost)].cumprod(0) for indices in (after - 1 - steps, after + steps)]
    earlier, later = (np.vstack([np.ones(len(times)), side]) for side in sides)
    return _share_out(earlier, later, 0.5)


def _frame_lost(channels: list[Floats]) -> Floats:
    """The mean chance that 1, 2, ... copies are all lost, when each hops to a channel at random."""
    lost = channels[0]
    for count, channel in enumerate(channels[1:], 2):
        lost = _share_out(channel, lost, 1 / count)
    return np.asarray(lost[1:].mean(1))


def _share_out(first: Floats, second: Floats, chance: float) -> Floats:
    """The chance that k copies are all lost, when each goes to `first` with `chance`, else to `second`."""
    lost, binomial = np.empty_like(first), np.ones(1)
    for k in range(len(first)):
        lost[k] = binomial @ (first[: k + 1] * second[k::-1])
        binomial = np.convolve(binomial, [1 - chance, chance])
    return lost
