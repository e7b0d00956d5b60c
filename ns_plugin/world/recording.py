"""Real transmissions from a site, and the choice of one to stand for a simulated transmission."""

import math
from bisect import bisect
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple


class SignalReading(NamedTuple):
    """What the gateway reported."""

    rssi: float
    snr: float


class RecordedFrame(NamedTuple):
    """One real transmission. A lost one has no `reading`."""

    device: str
    time: float
    sf: int
    dbm: float
    frequency_hz: int
    reading: SignalReading | None


class Trace(NamedTuple):
    """One device's transmissions at one SF, power and channel, in order of time."""

    dbm: float
    times: list[float]
    readings: list[SignalReading | None]

    def neighbours(self, time: float, used: Collection[int] = ()) -> tuple[int, int]:
        """The indices of the last transmission before `time` and the first after it, passing over `used`.

        The trace is a loop: its first transmission follows its last.
        """
        count, after = len(self.times), bisect(self.times, time)
        before = after - 1
        if len(used) < count:
            while before % count in used:
                before -= 1
            while after % count in used:
                after += 1
        return before % count, after % count


class Recording:
    """A site's transmissions, with times counted from the first. Devices are numbered as they appear."""

    def __init__(self, frames: Iterable[RecordedFrame]) -> None:
        frames = list(frames)
        ordered = sorted(frames, key=lambda frame: frame.time)
        start = ordered[0].time
        self.devices = tuple(dict.fromkeys(frame.device for frame in frames))
        self.channels_hz = tuple(sorted({frame.frequency_hz for frame in ordered}))
        self.duration_s = max(ordered[-1].time - start, 1.0)
        self._highest_snr = max((frame.reading.snr for frame in ordered if frame.reading), default=0.0)
        number = {name: index for index, name in enumerate(self.devices)}
        self._traces: dict[tuple[int, int, int], dict[float, Trace]] = {}
        for device, time, sf, dbm, frequency_hz, reading in ordered:
            by_power = self._traces.setdefault((number[device], sf, frequency_hz), {})
            if dbm not in by_power:
                by_power[dbm] = Trace(dbm, [], [])
            by_power[dbm].times.append(time - start)
            by_power[dbm].readings.append(reading)

    def missing(self, sfs: Sequence[int], channels_hz: Sequence[int]) -> str | None:
        """In words, the first of these SFs and channels on which some device sent nothing."""
        for device, name in enumerate(self.devices):
            for hz in channels_hz:
                for sf in sfs:
                    if (device, sf, hz) not in self._traces:
                        return f"device {name!r} has no transmission at SF{sf} on {hz / 1e6:g} MHz"
        return None

    def lowest_dbm(self, sfs: Sequence[int], channels_hz: Sequence[int]) -> float:
        """The lowest power that every device recorded, or went below, on all these SFs and channels."""
        return max(min(by) for (_, sf, hz), by in self._traces.items() if sf in sfs and hz in channels_hz)

    def trace(self, device: int, sf: int, dbm: float, frequency_hz: int) -> Trace:
        """The trace at the highest recorded power that is not above `dbm`, or failing that at the lowest."""
        by_power = self._traces[device, sf, frequency_hz]
        return by_power[max((power for power in by_power if power <= dbm), default=min(by_power))]

    def reading(self, trace: Trace, index: int, dbm: float) -> SignalReading | None:
        """What a transmission of `trace` gives at `dbm`.

        More power raises the readings but never saves a lost frame. With less, nothing is known to arrive.
        """
        reading, gain_db = trace.readings[index], dbm - trace.dbm
        if reading is None or not gain_db:
            return reading
        if gain_db < 0:
            return None
        snr = reading.snr + gain_db
        # The RSSI is signal plus noise, and only the signal changes.
        rise_db = 10 * math.log10((1 + 10 ** (snr / 10)) / (1 + 10 ** (reading.snr / 10)))
        return SignalReading(float(round(reading.rssi + rise_db)), min(snr, self._highest_snr))

    def best_channel_hz(self, device: int, sfs: Sequence[int]) -> int:
        """Of the channels on which the device tried all `sfs`, the one that delivered most at full power."""

        def delivery(hz: int) -> float:
            if any((device, sf, hz) not in self._traces for sf in sfs):
                return -1.0
            traces = [self.trace(device, sf, math.inf, hz) for sf in sfs]
            return sum(1 - trace.readings.count(None) / len(trace.readings) for trace in traces)

        return max(self.channels_hz, key=delivery)
