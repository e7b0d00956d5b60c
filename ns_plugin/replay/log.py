"""Files read as one log: its devices, its events in order, and what could not be used."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ns_plugin.core import Downlink, Join, Region, Uplink, region_named
from ns_plugin.errors import InputError, MalformedEvent
from ns_plugin.replay import events, foreign, plans, records, text
from ns_plugin.replay.files import LogFile, display_name, log_files
from ns_plugin.replay.objects import Found
from ns_plugin.replay.order import EventSorter
from ns_plugin.textfile import printable

MAX_DEVICES = 100_000
MAX_GATEWAYS = 100_000
MAX_FREQUENCIES = 10_000
#: This many unusable records or files in a row are taken for the wrong kind of input.
MAX_UNUSABLE = 100_000
#: So are this many characters without an event, even if they are spread over many small files.
MAX_IDLE_CHARACTERS = 1 << 26
_BY_DEV_ADDR = (
    "Devices with no DevEUI in the log go by DevAddr: one that rejoins shows as two, two that share an "
    "address as one, and a gateway also hears other networks' devices."
)
_FRAMES_UNUSED = "Frames of devices that have events too are passed over: give them alone to use LinkADRReq."
_NO_COUNTERS = "Every frame counter in the log is 0 or missing, so no loss can be counted."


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
    #: `dev_eui`, `dev_addr` or `name`.
    identified_by: str = "dev_eui"
    frequency_hz: int = 0


class Timed(NamedTuple):
    dev_eui: str
    event: Uplink | Join | Downlink


class UplinkLog:
    """Make one with `open_log`."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.devices: dict[str, Identity] = {}
        self.frequencies_hz: set[int] = set()
        self.skipped: dict[str, Skipped] = {}
        #: Sentences on what had to be assumed in reading it, in order and each once.
        self.caveats: dict[str, None] = {}
        #: Uplinks, joins and downlinks; and events of other kinds.
        self.events = self.other_events = 0
        #: The first and last time, if the log has times that agree with its frame counters.
        self.span: tuple[float, float] | None = None
        self._sorter = EventSorter(database)
        self._gateways: set[str] = set()
        self._uplinks = self._highest_f_cnt = 0
        #: Records, and characters of text, since the last event.
        self._unusable = self._idle = 0
        #: What the first file without an uplink seems to be.
        self._guess: foreign.Guess | None = None

    def __iter__(self) -> Iterator[Timed]:
        return self.in_region(None)

    def region_of(self, dev_eui: str) -> tuple[Region | None, bool]:
        """A device's region, and whether that is a guess from its frequencies."""
        known = self.devices[dev_eui]
        if named := region_named(known.region_id):
            return named, False
        guess = plans.guess_region(known.frequency_hz, self.frequencies_hz)
        return guess, guess is not None

    def in_region(self, region: Region | None) -> Iterator[Timed]:
        """The events in order, with the data rates of `region`, or else of each device's own."""
        regions = {dev_eui: region or self.region_of(dev_eui)[0] for dev_eui in self.devices}
        for dev_eui, event, rate, has_dr, _ in self._sorter:
            if isinstance(event, Uplink):
                event, caveat = plans.with_data_rate(event, rate, has_dr, regions[dev_eui])
                if caveat:
                    self.caveats[caveat] = None
            yield Timed(dev_eui, event)

    def _read(self, file: LogFile, progress: Callable[[int], None]) -> None:
        """A file of another kind counts as one skipped record, so a folder may hold other things too."""
        name = printable(file.name)
        if guess := foreign.by_magic(file.stream.head):
            self._guess = self._guess or guess
            self._skip(self.skipped, f"a file that seems to be {guess.what}", name)
            self._count_unusable(name)
            return
        head, pieces = records.peek(self._counted(text.decoded(file), name))
        skipped: dict[str, Skipped] = {}
        uplinks = self._uplinks
        try:
            any_event = self._take_all(records.records(head, pieces, name), name, skipped, progress)
        except InputError as error:
            if self._uplinks == uplinks and (guess := foreign.by_text(head)):
                raise InputError(f"{name} seems to be {guess.what} ({error}): {guess.remedy}") from None
            raise
        if self._uplinks == uplinks:
            guess = foreign.by_text(head) or (foreign.by_default(head) if skipped and not any_event else None)
            self._guess = self._guess or guess
        if guess and skipped and not any_event:
            reason, first = next(iter(skipped.items()))
            skipped = {reason: Skipped(first.first, 1)}
        for reason, each in skipped.items():
            self.skipped.setdefault(reason, Skipped(each.first)).count += each.count
        if first_part := self._sorter.end_file():
            self.caveats[f"Dates such as 3/4/2025 are taken to have the {first_part} first."] = None

    def _take_all(
        self,
        found_in_file: Iterator[Found],
        name: str,
        skipped: dict[str, Skipped],
        progress: Callable[[int], None],
    ) -> bool:
        """Whether the file held any device event."""
        any_event = in_broken = False
        for found in found_in_file:
            in_broken = in_broken and not found.fresh
            place = f"{name}, line {found.line}"
            if self._take(found, place, in_broken, skipped):
                any_event, in_broken, self._unusable, self._idle = True, False, 0, 0
                progress(self._sorter.count)
                continue
            if not in_broken:
                self._skip(skipped, found.fault or "JSON, but no device event", place)
            # What follows may be the remains of the same object, which count as one with it.
            in_broken = in_broken or found.value is None
            self._count_unusable(place)
        return any_event

    def _counted(self, pieces: Iterator[str], name: str) -> Iterator[str]:
        for piece in pieces:
            self._idle += len(piece)
            if self._idle > MAX_IDLE_CHARACTERS:
                raise InputError(f"{name}: no event in {MAX_IDLE_CHARACTERS:,} characters: is this a log?")
            yield piece

    def _count_unusable(self, place: str) -> None:
        self._unusable += 1
        if self._unusable > MAX_UNUSABLE:
            raise InputError(
                f"{place}: {MAX_UNUSABLE:,} records in a row are no events: keep only the uplinks' topic"
            )

    def _take(self, found: Found, place: str, in_broken: bool, skipped: dict[str, Skipped]) -> bool:
        """Whether it held any device event."""
        any_event = False
        for fields in events.unwrap(found.value, context=found.prefix):
            if in_broken and not events.is_whole(fields):
                continue
            any_event = True
            try:
                logged = events.parse(fields)
            except MalformedEvent as error:
                self._skip(skipped, str(error), place)
                continue
            if logged is None:
                self.other_events += 1
            else:
                self._add(logged, place)
        return any_event

    @staticmethod
    def _skip(skipped: dict[str, Skipped], reason: str, place: str) -> None:
        skipped.setdefault(reason, Skipped(place)).count += 1

    def _add(self, logged: events.LoggedEvent, place: str) -> None:
        self._sorter.add(logged)
        event, time = logged.event, self._sorter.time
        known = self.devices.get(logged.dev_eui)
        if known is None:
            known = self.devices[logged.dev_eui] = Identity(identified_by=logged.identified_by)
        if isinstance(event, Uplink):
            self._uplinks += 1
            self._highest_f_cnt = max(self._highest_f_cnt, event.f_cnt)
            self.caveats.update(dict.fromkeys(logged.caveats))
            self.frequencies_hz.add(event.frequency_hz)
            self._gateways.update([reception.gateway for reception in event.receptions])
            if time >= known.time:
                known.name, known.tags, known.time = logged.name or known.name, logged.tags, time
                known.region_id = logged.region_id or known.region_id
                known.frequency_hz = event.frequency_hz or known.frequency_hz
        for what, seen, limit in (
            ("devices", self.devices, MAX_DEVICES),
            ("gateways", self._gateways, MAX_GATEWAYS),
            ("frequencies", self.frequencies_hz, MAX_FREQUENCIES),
        ):
            if len(seen) > limit:
                raise InputError(
                    f"{place}: the log has over {limit:,} {what}: split it, such as by application"
                )

    def _finish(self, names: str) -> None:
        if not self._uplinks:
            raise InputError(f"no uplink in {names}: {self._lack()}")
        self.events = self._sorter.count
        kinds = {known.identified_by for known in self.devices.values()}
        if len(kinds) > 1 and (twice := self._sorter.drop_frames_of_known_devices()):
            self.events, self.other_events = self.events - twice, self.other_events + twice
            self.caveats[_FRAMES_UNUSED] = None
        if "dev_addr" in kinds:
            self.caveats[_BY_DEV_ADDR] = None
        if self._uplinks > len(self.devices) and not self._highest_f_cnt:
            self.caveats[_NO_COUNTERS] = None
        self._sorter.sort()
        self.span = self._sorter.span

    def _lack(self) -> str:
        """Why there is no uplink, and how to get a log that has some."""
        if self.skipped and not (self.other_events or self._sorter.count):
            reason, skipped = max(self.skipped.items(), key=lambda item: item[1].count)
            cause = f"{skipped.first} is {reason}"
            if self._guess and reason.endswith(self._guess.what):
                return f"{cause}: {self._guess.remedy}"
        elif self.other_events or self._sorter.count:
            cause = "it has only events of other kinds"
        else:
            cause = "it is empty"
        if self._guess:
            return f"it seems to be {self._guess.what} ({cause}): {self._guess.remedy}"
        return f"{cause}: {foreign.SAVE_EVENTS}"


@contextmanager
def open_log(
    sources: Sequence[str], progress: Callable[[int], None] = lambda count: None
) -> Iterator[UplinkLog]:
    """Read files, folders, archives or `files.STDIN` as one log. `progress` hears the events so far."""
    try:
        with closing(sqlite3.connect("")) as database:  # No name makes it temporary and private.
            log = UplinkLog(database)
            names = [os.fspath(display_name(source)) for source in sources]
            for number, source in enumerate(sources):
                for file in log_files(source):
                    log._sorter.begin_file(number, file.name.removeprefix(names[number]))
                    log._read(file, progress)
            log._finish(", ".join(names))
            yield log
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot sort the log on disk: {error}: set TMPDIR to a folder with room") from None


#: Its name in the first release.
Log = UplinkLog
