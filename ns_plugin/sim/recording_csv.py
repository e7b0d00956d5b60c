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
from ns_plugin.world.recording import Reading, RecordedFrame, Recording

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
    try:
        text = raw.decode(detect_encoding(raw))
    except UnicodeDecodeError:  # A legacy code page. Only the devices' names can be affected.
        text = raw.decode("latin-1")
    frames = list(_frames(text, path))
    if not frames:
        raise InputError(f"{path} has no transmissions: give a header line, then one line for each")
    if all(frame.reading is None for frame in frames):
        raise InputError(f"{path} has no transmission that arrived: give those their rssi and snr")
    return Recording(frames)


def _frames(text: str, path: Path) -> Iterator[RecordedFrame]:
    header = re.search(r"[^\r\n]*snr[^\r\n]*", text[:65536], re.IGNORECASE)
    delimiter = max(",;\t|", key=(header[0] if header else "").count)
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    places: list[int] = []
    try:
        for row in rows:
            if not "".join(row).strip() or (not places and row[0].lower().startswith(("#", "sep="))):
                continue
            if not places:
                places, width = _places(row), len(row)
            elif len(row) <= max(places) or "".join(row[width:]).strip():
                raise ValueError(f"it has {len(row)} cells, and the header has {width}")
            else:
                yield _frame(*(row[place].strip() for place in places))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {rows.line_num}: {printable(str(error))}") from None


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
    reading = None if lost else Reading(_number("rssi", rssi, -200, 0), _number("snr", snr, -50, 50))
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
