"""A log's uplinks and joins in the order in which they happened.

Logs come newest first, device by device, or as overlapping files. Sorting them in a temporary
SQLite database keeps memory to what the devices need, however long the log is.
"""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from ns_plugin.core.events import Join, Uplink
from ns_plugin.errors import InputError, MalformedEvent
from ns_plugin.replay import events, text
from ns_plugin.replay.objects import Found, objects

MAX_DEVICES = 100_000
MAX_GATEWAYS = 100_000
MAX_FREQUENCIES = 10_000
#: This many unusable records in a row are taken for the wrong kind of file.
MAX_UNUSABLE = 100_000
#: Events are at least this far apart, as the core takes two at one instant for one.
_TICK_S = 1e-6
_JOIN = -1
_BY_TIME, _AS_SAVED, _BACKWARDS = "time, rowid", "rowid", "rowid DESC"
_encode = msgspec.msgpack.Encoder().encode
_decode_uplink = msgspec.msgpack.Decoder(Uplink).decode
_decode_join = msgspec.msgpack.Decoder(Join).decode


@dataclass
class Skipped:
    """The records that could not be used for one reason, and the place of the first."""

    first: str
    count: int = 0


@dataclass(slots=True)
class Identity:
    """What the log says about a device. The newest event wins."""

    name: str = ""
    region_id: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    time: float = 0.0


class Timed(NamedTuple):
    dev_eui: str
    event: Uplink | Join


class Log:
    """Make one with `open_log`."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("PRAGMA temp_store = FILE")
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TABLE event (time REAL, dev_eui TEXT, f_cnt INTEGER, body BLOB)")
        self.devices: dict[str, Identity] = {}
        self.frequencies_hz: set[int] = set()
        self.skipped: dict[str, Skipped] = {}
        #: Uplinks and joins; and events of other kinds.
        self.events = self.other_events = 0
        #: The first and last time, if the log has times that agree with its frame counters.
        self.span: tuple[float, float] | None = None
        self._gateways: set[str] = set()
        self._order = _AS_SAVED
        self._time = 0.0
        self._timed = 0

    def __iter__(self) -> Iterator[Timed]:
        """Without a `span`, times only keep the order."""
        clock = self.span[0] - 1 if self.span else 1.0
        query = f"SELECT time, dev_eui, f_cnt, body FROM event ORDER BY {self._order}"
        for time, dev_eui, f_cnt, body in self._database.execute(query):
            clock = max(time if self.span else 0.0, clock + _TICK_S)
            event = _decode_join(body) if f_cnt == _JOIN else _decode_uplink(body)
            yield Timed(dev_eui, event if event.time == clock else msgspec.structs.replace(event, time=clock))

    def _read(self, source: str, progress: Callable[[int], None]) -> None:
        name = text.display_name(source)
        unusable, in_wreck = 0, False
        for found in objects(text.pieces(source), name):
            in_wreck = in_wreck and not found.fresh
            if self._take(found, name, in_wreck):
                unusable, in_wreck = 0, False
                progress(self.events)
                continue
            if not in_wreck:
                reason = "not JSON, or cut short" if found.value is None else "JSON, but no device event"
                self._skip(reason, name, found.line)
            # What follows may be the remains of the same object, which count as one with it.
            in_wreck = in_wreck or found.value is None
            if (unusable := unusable + 1) > MAX_UNUSABLE:
                raise InputError(
                    f"{name}, line {found.line}: {MAX_UNUSABLE:,} records in a row are no ChirpStack events: "
                    "keep only the topic application/+/device/+/event/+"
                )

    def _take(self, found: Found, name: str, in_wreck: bool) -> bool:
        """Whether it held any device event."""
        any_event = False
        for fields in events.unwrap(found.value):
            if in_wreck and "deviceinfo" not in fields and "txinfo" not in fields:
                continue  # A broken v4 event's own deviceInfo looks like a v3 event.
            any_event = True
            try:
                logged = events.parse(fields)
            except MalformedEvent as error:
                self._skip(str(error), name, found.line)
                continue
            if logged is None:
                self.other_events += 1
            else:
                self._add(logged, name)
        return any_event

    def _skip(self, reason: str, name: str, line: int) -> None:
        self.skipped.setdefault(reason, Skipped(f"{name}, line {line}")).count += 1

    def _add(self, logged: events.Logged, name: str) -> None:
        event, f_cnt = logged.event, _JOIN
        self.events += 1
        self._timed += event.time > 0
        self._time = event.time or self._time
        known = self.devices.get(logged.dev_eui) or self.devices.setdefault(logged.dev_eui, Identity())
        if isinstance(event, Uplink):
            f_cnt = event.f_cnt
            self.frequencies_hz.add(event.frequency_hz)
            self._gateways.update([reception.gateway for reception in event.receptions])
            if self._time >= known.time:
                known.name, known.tags, known.time = logged.name or known.name, logged.tags, self._time
                known.region_id = logged.region_id or known.region_id
        for what, seen, limit in (
            ("devices", self.devices, MAX_DEVICES),
            ("gateways", self._gateways, MAX_GATEWAYS),
            ("frequencies", self.frequencies_hz, MAX_FREQUENCIES),
        ):
            if len(seen) > limit:
                raise InputError(f"{name} has over {limit:,} {what}: split it, such as by application")
        row = (self._time, logged.dev_eui, f_cnt, _encode(event))
        self._database.execute("INSERT INTO event VALUES (?, ?, ?, ?)", row)

    def _choose_order(self) -> None:
        """Trust the clock, unless frame counters fall less often without it: it may have been set back."""
        rises, falls = self._steps(_AS_SAVED)
        if falls > 2 * rises + 1:
            self._order, falls = _BACKWARDS, rises
        if 2 * self._timed > self.events and self._steps(_BY_TIME)[1] <= falls:
            self._order = _BY_TIME
            self.span = self._database.execute("SELECT min(time), max(time) FROM event WHERE time").fetchone()

    def _steps(self, order: str) -> tuple[int, int]:
        """How often a device's counter rises and falls from one uplink to the next."""
        last: dict[str, int] = {}
        rises = falls = 0
        query = f"SELECT dev_eui, f_cnt FROM event WHERE f_cnt != {_JOIN} ORDER BY {order}"
        for dev_eui, f_cnt in self._database.execute(query):
            before, last[dev_eui] = last.get(dev_eui, f_cnt), f_cnt
            rises += f_cnt > before
            falls += f_cnt < before
        return rises, falls

    def _lack(self) -> str:
        """Why there is no uplink."""
        if self.other_events or self.events:
            return "it has only events of other kinds"
        if not self.skipped:
            return "it is empty"
        reason, skipped = max(self.skipped.items(), key=lambda item: item[1].count)
        return f"{skipped.first} is {reason}"


@contextmanager
def open_log(sources: Sequence[str], progress: Callable[[int], None] = lambda count: None) -> Iterator[Log]:
    """Read files, or `text.STDIN`, as one log. `progress` hears the number of events so far."""
    try:
        with closing(sqlite3.connect("")) as database:  # No name makes it temporary and private.
            log = Log(database)
            for source in sources:
                log._read(source, progress)
            if not log.frequencies_hz:
                raise InputError(
                    f"no uplink in {', '.join(map(text.display_name, sources))}: {log._lack()}. Save "
                    "ChirpStack's JSON events, as with `mosquitto_sub -v -t 'application/+/device/+/event/+'`"
                )
            log._choose_order()
            yield log
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot sort the log on disk: {error}: set TMPDIR to a folder with room") from None
