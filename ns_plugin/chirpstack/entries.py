"""What a source yields: ChirpStack's events and frames, decoded."""

from collections.abc import AsyncGenerator, Mapping
from typing import Protocol

from msgspec import Struct

from ns_plugin.core import Event, Mac

#: An uplink that is this old when we read it is learnt from, but leads to no command.
LATE_S = 60.0


class Origin(Struct, frozen=True, array_like=True, gc=False):
    """Where a device sits in ChirpStack, as its events tell."""

    name: str = ""
    application_id: str = ""
    application: str = ""
    profile_id: str = ""
    #: The `cdlora.*` tags of its application, profile and itself, merged.
    tags: tuple[tuple[str, str], ...] = ()
    #: The trial that those tags put it in, or empty.
    trial: str = ""
    #: The id of the `[[regions]]` block that it is heard through.
    region_config: str = ""


class UplinkFrame(Struct, frozen=True, gc=False):
    """The frame log's half of an uplink. It is logged just before the event."""

    time: float
    #: The low 16 bits only.
    f_cnt: int
    mac: Mac
    dev_addr: str = ""


class Entry(Struct, frozen=True, gc=False):
    dev_eui: str
    event: Event | UplinkFrame
    origin: Origin | None = None
    #: Only events have one.
    tenant_id: str = ""
    #: Our tags as the event spells them, if two spellings of one disagree. See `Profiles.rank_tags`.
    rival_tags: tuple[tuple[str, str], ...] = ()


class Batch(Struct):
    entries: list[Entry] = []
    #: Reason -> stream entries that could not be used.
    skipped: dict[str, int] = {}
    #: We have not seen the entries before this time: they were `trimmed`, or came before we began.
    blind_until: float = 0.0
    trimmed: bool = False
    #: Where the source resumes once this batch is stored.
    cursor: Mapping[str, str] = {}
    lag_s: float = 0.0
    #: More entries are waiting already.
    backlog: bool = False
    #: Entries up to this time come from single devices' histories, and may miss other devices' frames.
    replayed_until: float = 0.0
    #: Devices whose logs cannot be read just now, and, if that is most of them, the cause and its fix.
    failing_devices: int = 0
    fault: str = ""

    def skip(self, reason: str) -> None:
        self.skipped[reason] = self.skipped.get(reason, 0) + 1


class Source(Protocol):
    def batches(self, cursor: Mapping[str, str]) -> AsyncGenerator[Batch, None]:
        """Everything after `cursor`, for ever. Quiet spells yield empty batches."""


def stream_time(entry_id: str | bytes) -> float:
    """A stream id as seconds. Ids only ever rise, whatever the clocks of gateways and hosts do."""
    if entry_id[-2:] == b"-0":  # Nearly all are.
        return int(entry_id[:-2]) / 1e3
    milliseconds, sequence = entry_id.split(b"-") if isinstance(entry_id, bytes) else entry_id.split("-")
    return int(milliseconds) / 1e3 + min(int(sequence), 999) / 1e6
