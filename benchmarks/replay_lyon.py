"""The error of `cdlora replay`'s predictions for settings that its log does not show, on the Lyon data.

Each device sent at every SF, power and channel in random turn (lyon_csv.py). Its transmissions at one SF and
full power, numbered in order, make a log such as a server would have kept. That log is replayed, and the
delivery predicted for each setting is set against what the same device measured there over the same days.
"""

import argparse
import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from math import sqrt
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from lyon import CHANNELS_MHZ
from lyon_csv import convert

from ns_plugin.core import Options, Setting
from ns_plugin.replay.adviser import Adviser
from ns_plugin.replay.log import open_log
from ns_plugin.replay.study import study
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.world.recording import Recording, SignalReading

SFS = range(7, 13)
#: The survey's powers in dBm, and their TXPower indices in EU868.
POWERS = {14: 0, 8: 4, 2: 7}
FULL_DBM = 14
KINDS = (
    "The setting in use",
    "A slower rate",
    "A faster rate",
    "Lower power",
    "Lower power and another rate",
)
#: Any date will do: a recording's times count from its first transmission.
START = 1_720_000_000


class Transmitted(NamedTuple):
    time: float
    frequency_hz: int
    reading: SignalReading | None


class Comparison(NamedTuple):
    kind: str
    predicted: float
    measured: float
    frames: int


def transmissions(
    recording: Recording, device: int, sf: int, dbm: int, channels_hz: Sequence[int]
) -> list[Transmitted]:
    traces = {hz: recording.trace(device, sf, dbm, hz) for hz in channels_hz}
    sent = [
        Transmitted(t, hz, r)
        for hz, trace in traces.items()
        for t, r in zip(trace.times, trace.readings, strict=True)
    ]
    return sorted(sent, key=lambda each: each.time)


def write_log(path: Path, sent: Sequence[Transmitted], sf: int) -> None:
    events = (
        {
            "time": START + time,
            "deviceInfo": {"devEui": "0" * 15 + "1"},
            "regionConfigId": "eu868",
            "adr": True,
            "dr": 12 - sf,
            "fCnt": f_cnt,
            "fPort": 1,
            "rxInfo": [{"gatewayId": "lyon", "rssi": reading.rssi, "snr": reading.snr}],
            "txInfo": {"frequency": frequency_hz},
        }
        for f_cnt, (time, frequency_hz, reading) in enumerate(sent)
        if reading is not None
    )
    path.write_text("\n".join(map(json.dumps, events)), "utf-8")


def kind_of(logged_sf: int, sf: int, dbm: int) -> str:
    if dbm < FULL_DBM:
        return KINDS[3 if sf == logged_sf else 4]
    return KINDS[0 if sf == logged_sf else 1 if sf > logged_sf else 2]


def comparisons(recording: Recording, channels_hz: Sequence[int], path: Path) -> Iterator[Comparison]:
    for device in range(len(recording.devices)):
        sent = {key: transmissions(recording, device, *key, channels_hz) for key in product(SFS, POWERS)}
        for logged_sf in SFS:
            write_log(path, sent[logged_sf, FULL_DBM], logged_sf)
            with open_log([str(path)]) as log:
                result = study(log, Options())
            (history,) = result.devices.values()
            adviser = Adviser(history, result)
            for (sf, dbm), frames in sent.items():
                predicted = adviser.predict(Setting(12 - sf, POWERS[dbm], 1)).predicted_pdr
                measured = fmean(each.reading is not None for each in frames)
                yield Comparison(kind_of(logged_sf, sf, dbm), predicted, measured, len(frames))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    public = Path(os.environ.get("PUBLIC_DATA_DIR", "."), "traces", "lyon")
    parser.add_argument("--data", type=Path, default=public, help="the data set's folder; see lyon_csv.py")
    with tempfile.TemporaryDirectory() as folder:
        convert(parser.parse_args().data, Path(folder, "lyon.csv"))
        recording = read_recording(Path(folder, "lyon.csv"))
        print("| Channels | Predicted for | Cases | Mean error | Worst | Bias | Sampling error |")
        print("|---" * 7 + "|")
        for label, channels_mhz in CHANNELS_MHZ.items():
            channels_hz = [round(mhz * 1e6) for mhz in channels_mhz] or recording.channels_hz
            by_kind = defaultdict(list)
            for comparison in comparisons(recording, channels_hz, Path(folder, "log.ndjson")):
                by_kind[comparison.kind].append(comparison)
            for kind in KINDS:
                cases = by_kind[kind]
                errors = [100 * (case.predicted - case.measured) for case in cases]
                noise = 100 * fmean(sqrt(c.measured * (1 - c.measured) / c.frames) for c in cases)
                figures = (
                    f"{fmean(map(abs, errors)):.1f} | {max(map(abs, errors)):.0f} | {fmean(errors):+.1f}"
                )
                print(f"| {label} | {kind} | {len(cases)} | {figures} | {noise:.1f} |")


if __name__ == "__main__":
    main()
