"""A fleet of any size: copies of one recorded cell, each with its own DevEUIs and gateways."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from ns_plugin.bench.cell import DEVICES, Cell, Logged
from ns_plugin.bench.pipeline import HOLDER
from ns_plugin.store.shard import Changes, Shard

#: The virtual network's EUIs begin so; the last six digits are its number.
_PREFIXES = (b"cd000001", b"6a000001")
#: Copies send this far apart, so that a batch holds as many different devices as on a real network.
_SPACING_MS = 7
_CHUNK = 5000
_XADD = "for at = 1, #ARGV, 4 do redis.call('XADD', ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]) end"


def _renamed(raw: bytes, copy: int) -> bytes:
    for prefix in _PREFIXES:
        raw = raw.replace(prefix, b"%b%06x" % (prefix[:2], copy))
    return raw


def _copied(stored: dict[str, bytes], copy: int) -> dict[str, bytes]:
    return {_renamed(key.encode(), copy).decode(): _renamed(raw, copy) for key, raw in stored.items()}


def copies_for(devices: int) -> range:
    return range(-(-devices // DEVICES))


async def store_fleet(shard: Shard, cell: Cell, copies: range) -> None:
    for copy in copies:
        await shard.commit(HOLDER, Changes(_copied(cell.records, copy), _copied(cell.gateways, copy)))


def traffic(rounds: Sequence[Sequence[Logged]], copies: range) -> Iterator[Logged]:
    def of(copy: int) -> Iterator[Logged]:
        for entries in rounds:
            for millisecond, stream, kind, body in entries:
                yield Logged(millisecond + copy * _SPACING_MS, stream, kind, _renamed(body, copy))

    return heapq.merge(*map(of, copies), key=lambda entry: entry.millisecond)


async def publish(redis: Any, entries: Iterator[Logged]) -> None:
    """Add to the streams as ChirpStack would, but with the recorded times."""
    last, sequence = 0, 0
    while chunk := list(islice(entries, _CHUNK)):
        arguments: list[str | bytes] = []
        for millisecond, stream, kind, body in chunk:
            last, sequence = millisecond, sequence + 1 if millisecond == last else 0
            arguments += stream, f"{millisecond}-{sequence}", kind, body
        await redis.eval(_XADD, 0, *arguments)
