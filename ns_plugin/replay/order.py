"""Events on disk, and the order in which they happened.

Logs come newest first, device by device, or as overlapping files. Sorting them in a temporary
SQLite database keeps memory to what the devices need, however long the log is.
"""

import re
import sqlite3
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec import structs

from ns_plugin.core import Downlink, Join, Uplink
from ns_plugin.replay.readers.fields import LoggedEvent, LoraRate

#: Events are at least this far apart, or the core would take the second for a duplicate.
_TICK_S = 1e-6
#: Gateways report one transmission within this many events of each other.
_MERGE_WINDOW = 256
#: A clock is not trusted if this share of the events is more than this far behind an earlier one.
_MAX_SHARE_BEHIND, _JITTER_S = 0.01, 3600.0
#: In place of a frame counter.
_JOIN, _DOWNLINK = -1, -2
_AS_SAVED, _BACKWARDS = "source, file, rowid", "source DESC, file DESC, rowid DESC"
_BY_TIME = "time, rowid"
_DIGITS = re.compile(r"\d+")


class SortedEvent(NamedTuple):
    dev_eui: str
    event: Uplink | Join | Downlink
    rate: LoraRate | None
    has_dr: bool
    #: It came as a frame, which each gateway may report on its own.
    is_frame: bool


_encode = msgspec.msgpack.Encoder().encode
_decode_uplink = msgspec.msgpack.Decoder(tuple[Uplink, LoraRate | None, bool, bool]).decode
_DECODERS: dict[int, Callable[[bytes], Any]] = {
    _JOIN: msgspec.msgpack.Decoder(tuple[Join, None, bool, bool]).decode,
    _DOWNLINK: msgspec.msgpack.Decoder(tuple[Downlink, LoraRate | None, bool, bool]).decode,
}


class EventSorter:
    """Add each file's events between `begin_file` and `end_file`, then `sort`, then iterate."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("PRAGMA temp_store = FILE")
        database.execute("PRAGMA journal_mode = OFF")
        database.execute(
            "CREATE TABLE event (time REAL, day_first REAL, month_first REAL, source INTEGER, file BLOB,"
            " dev_eui TEXT, dev_addr TEXT, f_cnt INTEGER, body BLOB)"
        )
        self.count = 0
        #: The last time that an event had. One without a time is taken to share it.
        self.time = 0.0
        #: The first and last time, if the log has times that agree with its frame counters.
        self.span: tuple[float, float] | None = None
        self._order = _AS_SAVED
        self._timed = self._untimed = 0
        self._place = (0, b"")
        #: The first row of this file, and its last row with a time.
        self._first_row = self._timed_row = 0
        self._ambiguous = False

    def begin_file(self, source: int, name: str) -> None:
        """Without times, the files in one source go by `name`, with 9 before 10."""
        key = _DIGITS.sub(lambda digits: digits[0].zfill(20), name)
        self._place = (source, key.encode(errors="replace"))
        self._first_row, self._timed_row, self._ambiguous = self.count + 1, self.count, False

    def add(self, logged: LoggedEvent) -> None:
        event, readings = logged.event, logged.ambiguous_times
        self.count += 1
        if time := max(readings) if readings else event.time:
            if self._timed_row < self.count - 1 and (time < self.time or self._timed_row < self._first_row):
                # Downlinks have no time. Where the newest is first, each answers the uplink listed after it.
                self._database.execute(
                    f"UPDATE event SET time = ? WHERE rowid > ? AND f_cnt = {_DOWNLINK}",
                    (time + 1e-3, self._timed_row),
                )
            self.time, self._timed_row = time, self.count
            self._timed += 1
        elif not isinstance(event, Downlink):
            self._untimed += 1
        self._ambiguous |= readings is not None
        if isinstance(event, Uplink):
            f_cnt, dev_addr = event.f_cnt, event.dev_addr.lower()
        else:
            f_cnt, dev_addr = _JOIN if isinstance(event, Join) else _DOWNLINK, ""
        body = _encode((event, logged.rate, logged.has_dr, logged.identified_by == "dev_addr"))
        row = (self.time, *(readings or (None, None)), *self._place, logged.dev_eui, dev_addr, f_cnt, body)
        self._database.execute("INSERT INTO event VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def end_file(self) -> str:
        """Settle dates such as 3/4/2025. Returns `day` or `month`, whichever is first, if that is a guess."""
        if not self._ambiguous:
            return ""
        here = f"WHERE rowid >= {self._first_row} AND day_first IS NOT NULL"
        # The reading that makes fewer dates impossible, and then the log shorter.
        ranks = {
            first: self._database.execute(
                f"SELECT sum({first}_first = 0), max({first}_first) - min({first}_first) FROM event {here}"
            ).fetchone()
            for first in ("day", "month")
        }
        first = min(ranks, key=ranks.__getitem__)
        changed = f"UPDATE event SET time = {first}_first {here} AND {first}_first NOT IN (0, time)"
        self._database.execute(changed)
        same = self._database.execute(f"SELECT min(day_first = month_first) FROM event {here}").fetchone()[0]
        return first if ranks["day"][0] == ranks["month"][0] and not same else ""

    def drop_frames_of_known_devices(self) -> int:
        """A log of all MQTT topics has each uplink twice: as an event, and as a frame. Returns how many."""
        return self._database.execute(
            "DELETE FROM event WHERE dev_eui IN (SELECT dev_addr FROM event WHERE dev_addr != dev_eui)"
        ).rowcount

    def sort(self) -> None:
        """Trust the clock, unless frame counters fall less often without it: it may have been set back."""
        rises, falls = self._steps(_AS_SAVED)
        if falls > 2 * rises + 1:
            self._order, falls = _BACKWARDS, rises
        span = self._database.execute("SELECT min(time), max(time) FROM event WHERE time").fetchone()
        if self._timed <= self._untimed or span[0] is None:
            return
        if self._steps(_BY_TIME)[1] <= falls:
            self._order, self.span = _BY_TIME, span
        elif self._share_behind_clock() < _MAX_SHARE_BEHIND:
            self.span = span  # The times are a little out of order, and still good for durations.

    def _share_behind_clock(self) -> float:
        latest, behind = 0.0, 0
        for (time,) in self._database.execute(f"SELECT time FROM event ORDER BY {self._order}"):
            behind += time < latest - _JITTER_S
            latest = max(latest, time)
        return behind / self.count

    def _steps(self, order: str) -> tuple[int, int]:
        """How often a device's counter rises and falls from one uplink to the next."""
        last: dict[str, int] = {}
        rises = falls = 0
        query = f"SELECT dev_eui, f_cnt FROM event WHERE f_cnt >= 0 ORDER BY {order}"
        for dev_eui, f_cnt in self._database.execute(query):
            before, last[dev_eui] = last.get(dev_eui, f_cnt), f_cnt
            rises += f_cnt > before
            falls += f_cnt < before
        return rises, falls

    def __iter__(self) -> Iterator[SortedEvent]:
        """Each frame comes once, with all the gateways that reported it."""
        waiting: OrderedDict[object, SortedEvent] = OrderedDict()
        for number, item in enumerate(self._in_order()):
            key: object = number
            if item.is_frame and isinstance(uplink := item.event, Uplink):
                key = (item.dev_eui, uplink.f_cnt, uplink.frequency_hz)
                if (first := waiting.get(key)) is not None and isinstance(first.event, Uplink):
                    heard = first.event.receptions
                    if {each.gateway for each in heard}.isdisjoint(r.gateway for r in uplink.receptions):
                        merged = structs.replace(first.event, receptions=heard + uplink.receptions)
                        waiting[key] = first._replace(event=merged)
                        continue
                    key = number  # A repeat on the same channel.
            waiting[key] = item
            if len(waiting) > _MERGE_WINDOW:
                yield waiting.popitem(last=False)[1]
        yield from waiting.values()

    def _in_order(self) -> Iterator[SortedEvent]:
        """Without a `span`, times only keep the order."""
        clock = self.span[0] - 1 if self.span else 1.0
        query = f"SELECT time, dev_eui, f_cnt, body FROM event ORDER BY {self._order}"
        for time, dev_eui, f_cnt, body in self._database.execute(query):
            clock = max(time if self.span else 0.0, clock + _TICK_S)
            event, rate, has_dr, is_frame = _DECODERS.get(f_cnt, _decode_uplink)(body)
            timed = event if event.time == clock else structs.replace(event, time=clock)
            yield SortedEvent(dev_eui, timed, rate, has_dr, is_frame)
