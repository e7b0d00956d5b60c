"""Reads the CSV file of the `recorded` model. docs/judge/simulator.md has the format."""

import csv
import io
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from ns_plugin.errors import InputError
from ns_plugin.textfile import detect_encoding, printable
from ns_plugin.world.recording import RecordedFrame, Recording, SignalReading

COLUMNS = ("device", "time", "sf", "power_dbm", "frequency_mhz", "rssi", "snr")
MAX_BYTES = 64 << 20
_OTHER_NAMES = {
    "dev_eui": "device",
    "deveui": "device",
    "timestamp": "time",
    "spreading_factor": "sf",
    "power": "power_dbm",
    "frequency": "frequency_mhz",
    "frequency_hz": "frequency_mhz",
    "rssi_dbm": "rssi",
    "snr_db": "snr",
}
#: How spreadsheets, R, pandas and databases write an empty cell.
_EMPTY = {"", "na", "n/a", "nan", "null", "none", "-", "\\n"}


def read_recording(path: Path) -> Recording:
    """The recording in a file. It is parsed once for as long as the file stays the same."""
    try:
        status = path.stat()
        return _read(path, status.st_mtime_ns, status.st_size)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


@lru_cache(maxsize=2)
def _read(path: Path, modified_ns: int, size: int) -> Recording:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB: keep fewer devices or days")
    # A legacy code page can affect only the devices' names, which stay distinct as escapes.
    frames = list(_frames(raw.decode(detect_encoding(raw), "backslashreplace"), path))
    if not frames:
        raise InputError(f"{path} has no transmissions: give a header line, then one line for each")
    if all(frame.reading is None for frame in frames):
        raise InputError(f"{path} has no transmission that arrived: give those their rssi and snr")
    recording = Recording(frames)
    if len(frames) > len(recording.devices) * (recording.duration_s + 1):
        raise InputError(f"{path} has several transmissions a second from one device: is time in days?")
    return recording


def _frames(text: str, path: Path) -> Iterator[RecordedFrame]:
    lines = io.StringIO(text, newline=None).readlines()
    # A title or notes may stand above the header, which is the line that names the most columns.
    scores = [sum(column in line.lower() for column in COLUMNS) for line in lines[:100]]
    if not any(scores):
        raise InputError(f"{path} has no header: begin it with the line {','.join(COLUMNS)}")
    first = scores.index(max(scores))
    rows = csv.reader(lines[first:], delimiter=max(",;\t|", key=lines[first].count), skipinitialspace=True)
    try:
        header = next(rows)
        places = _places(header)
        for row in rows:
            if row == header or not "".join(row).strip():
                continue
            if len(row) <= max(places) or "".join(row[len(header) :]).strip():
                raise ValueError(f"it has {len(row)} cells, and the header has {len(header)}")
            yield _frame(*(row[place].strip() for place in places))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {first + rows.line_num}: {printable(str(error))}") from None


def _places(header: list[str]) -> list[int]:
    """Where each of `COLUMNS` stands."""
    names = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in header]
    names = [name if _OTHER_NAMES.get(name) in names else _OTHER_NAMES.get(name, name) for name in names]
    for column in COLUMNS:
        if names.count(column) != 1:
            problem = "more than one" if column in names else "no"
            raise ValueError(f"the header has {problem} column {column}: it needs {', '.join(COLUMNS)}")
    return [names.index(column) for column in COLUMNS]


def _frame(device: str, time: str, sf: str, dbm: str, frequency: str, rssi: str, snr: str) -> RecordedFrame:
    if not device:
        raise ValueError("device is empty")
    spreading = _number("sf", sf.lower().removeprefix("sf"), 7, 12)
    if spreading % 1:
        raise ValueError(f"sf is {sf!r:.40}: use a whole number from 7 to 12")
    in_hz = frequency.isdigit() and len(frequency) == 9
    mhz = int(frequency) / 1e6 if in_hz else _number("frequency_mhz", frequency, 100, 1000)
    if (lost := rssi.lower() in _EMPTY) != (snr.lower() in _EMPTY):
        raise ValueError("give both rssi and snr, or for a lost transmission neither")
    reading = None if lost else SignalReading(_number("rssi", rssi, -200, 0), _number("snr", snr, -50, 50))
    power = _number("power_dbm", dbm, -20, 40)
    return RecordedFrame(device, _seconds(time), int(spreading), power, round(mhz * 1e4) * 100, reading)


def _float(text: str) -> float:
    """With a decimal point or comma. NaN if it is no number."""
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def _number(column: str, text: str, low: float, high: float) -> float:
    if not low <= (value := _float(text)) <= high:
        raise ValueError(f"{column} is {text!r:.40}: use a number from {low} to {high}")
    return value


def _seconds(text: str) -> float:
    if abs(seconds := _float(text)) < 1e11:
        return seconds
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC").replace("/", "-"))
    except ValueError:
        raise ValueError(f"time is {text!r:.40}: use seconds, or a date like 2024-07-11 14:48:41") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
