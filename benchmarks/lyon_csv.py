"""Convert the Lyon data set to the CSV of the `recorded` radio model.

The data: Marcos Rojas Mardones, Florent Dobler, Léo Cordier, Didier Donsez, Juan Faire and Oana Iova,
doi 10.18709/perscido.2025.04.ds421, ODbL 1.0; github.com/CampusIoT/datasets, in
LR-FHSS/urban_lyon/Data/Processed/patches2/.

Every 50 s each device sent with a setting drawn at random, and only what arrived is listed. Each setting
has its own counter, so a gap gives the exact number lost between two arrivals. Their times are drawn from
the slots in between in which nothing arrived. Losses after a setting's last arrival leave no gap: they
are given their expected number.
"""

import argparse
import csv
import gzip
import random
from bisect import bisect
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

from ns_plugin.sim.recording_csv import COLUMNS

SLOT_S = 50
#: Data rate, dBm and MHz. DR6 and above, which are not 125 kHz LoRa, are left out.
SETTINGS = list(product(range(6), (2, 8, 14), ("865.7", "865.9", "866.1", "866.3")))
#: A draw is one of 11 data rates, 3 powers and 4 channels.
CHANCE = 1 / (11 * 3 * 4)
#: Shorter runs are from the installation, when the devices were not yet in place.
SHORTEST_RUN_S = 2 * 3600


class Arrival(NamedTuple):
    time: float
    setting: tuple[int, int, str]
    counter: int
    rssi: str
    snr: str


def runs(path: Path) -> Iterator[list[Arrival]]:
    """A device's arrivals from one reboot to the next. A counter that fails to rise shows an unlisted one."""
    run: list[Arrival] = []
    counters: dict[tuple[int, int, str], int] = {}
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
        for rate, moment, label, mhz, rssi, _, snr, _ in filter(None, csv.reader(file)):
            if "START OF TEST" in label:
                yield run
                run, counters = [], {}
                continue
            counter, dbm = map(int, label.split("/"))
            setting = int(rate.removeprefix("DR")), dbm, mhz
            if counter <= counters.get(setting, 0):
                yield run
                run, counters = [], {}
            counters[setting] = counter
            time = datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()
            run.append(Arrival(time, setting, counter, rssi, snr))
    yield run


def transmissions(run: list[Arrival], rng: random.Random) -> Iterator[Arrival]:
    """A run's arrivals and losses. A loss has no readings."""
    start, end = run[0].time, run[-1].time
    silent = [
        a.time + SLOT_S * slot
        for a, b in pairwise(run)
        for slot in range(1, round((b.time - a.time) / SLOT_S))
    ]

    def losses(setting: tuple[int, int, str], count: int, since: float, until: float) -> Iterator[Arrival]:
        slots = range(bisect(silent, since), bisect(silent, until))
        times = [silent[slot] for slot in rng.sample(slots, min(count, len(slots)))]
        times += [rng.uniform(since, until) for _ in range(count - len(times))]
        return (Arrival(time, setting, 0, "", "") for time in times)

    for setting in SETTINGS:
        arrivals = [arrival for arrival in run if arrival.setting == setting]
        since, counter = start, 0
        for arrival in arrivals:
            yield from losses(setting, arrival.counter - counter - 1, since, arrival.time)
            yield arrival
            since, counter = arrival.time, arrival.counter
        draws = CHANCE * (end - since) / SLOT_S
        loss = 1 - len(arrivals) / (counter + draws)
        yield from losses(setting, int(draws * loss + rng.random()), since, end)


def convert(folder: Path, target: Path) -> None:
    files = sorted([*folder.glob("[1-4].csv"), *folder.glob("[1-4].csv.gz")])
    if not files:
        raise SystemExit(f"{folder} has none of the files 1.csv to 4.csv, plain or as .gz")
    rng, rows = random.Random(1), []
    for name, path in {path.name[0]: path for path in files}.items():
        try:
            long = [run for run in runs(path) if run and run[-1].time - run[0].time >= SHORTEST_RUN_S]
        except (OSError, EOFError, ValueError) as error:
            raise SystemExit(f"{path} is not a file of the Lyon data set: {error}") from None
        for time, (rate, dbm, mhz), _, rssi, snr in (t for run in long for t in transmissions(run, rng)):
            rows.append((name, round(time), 12 - rate, dbm, mhz, rssi, snr))
    with target.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([COLUMNS, *sorted(rows)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="holds 1.csv to 4.csv, plain or as .gz")
    parser.add_argument("target", type=Path, help="the CSV file to write")
    arguments = parser.parse_args()
    convert(arguments.folder, arguments.target)
