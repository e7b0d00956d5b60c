"""Taking channels out of a region's file, and putting them back. docs/run/channels.md compares the two ways.

No line is lost: one that goes becomes a marked comment, and one that comes ends in a mark. So the file
alone holds all that is needed to undo the edit, and later edits to other lines stay.
"""

import difflib
import re
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from ns_plugin.chirpstack import region_files
from ns_plugin.chirpstack.region_files import BOM, RegionBlock, RegionTable, read_source, regions_in
from ns_plugin.core import Region
from ns_plugin.errors import InputError

BACKUP_SUFFIX = ".before-cdlora-channels"
_MASK, _EXTRA = "enabled_uplink_channels", "extra_channels"
_MARK = re.compile(r"(?m)^[ \t]*#cdlora-off:(\S*) |  # cdlora-on:(\S*)[ \t]*\r?$")


class RegionEdit(NamedTuple):
    path: Path
    config_id: str
    region: str
    before: str
    after: str
    #: The channels that are on without the plan and off with it, and those that stay on.
    drop_hz: list[int]
    keep_hz: list[int]
    #: Those of `drop_hz` that are extra channels and only masked. ChirpStack is slow to put them back.
    masked_extra_hz: list[int]

    def diff(self) -> list[str]:
        lines = difflib.unified_diff(self.before.splitlines(), self.after.splitlines(), n=0, lineterm="")
        return [line for line in list(lines)[2:] if not line.startswith("@@")]

    def write(self) -> None:
        backup = self.path.with_name(self.path.name + BACKUP_SUFFIX)
        with region_files.file_errors(self.path), self.path.open("r+b") as file:
            if not (_MARK.search(self.before) and backup.exists()):
                shutil.copy2(self.path, backup)
            file.write(self.after.encode())  # in place, which keeps its owner and mode
            file.truncate()


def find_block(folder: Path, config_id: str, region: str) -> RegionBlock:
    """By its id; or where events gave none, the only one of that region."""
    blocks = [
        block
        for block in region_files.read_regions(folder)
        if block.table.region and block.table.region.name == region and config_id in ("", block.table.id)
    ]
    if not blocks:
        raise InputError(
            f"{folder} has no enabled {region} block{f' with the id {config_id!r}' * bool(config_id)}: "
            "give the folder of the ChirpStack that the service follows"
        )
    if len(blocks) > 1:
        found = ", ".join(f"{block.table.id!r} in {block.path.name}" for block in blocks[:5])
        raise InputError(f"several blocks could be meant ({found}): remove any copy, or edit it by hand")
    return blocks[0]


def drop_channels(block: RegionBlock, drop_hz: Collection[int], remove_extra: bool) -> RegionEdit:
    """Mask the channels out; with `remove_extra`, those that are extra channels lose their entry instead.

    Where the file's layout allows no safe removal, they are masked after all.
    """
    path, table, region = block.path, block.table, block.table.region
    assert region is not None
    _check(path, table)
    if len(table.enabled_hz(region).difference(drop_hz)) < region.min_channels:
        raise InputError(f"that would leave {table.id!r} fewer than {region.min_channels} channels")
    channels_hz, first_extra = table.channels_hz(region), len(region.default_channels_hz)
    dropped = {index for index, hz in enumerate(channels_hz) if hz in drop_hz}
    removed = {index for index in dropped if index >= first_extra and remove_extra}
    remaining = [index for index in range(len(channels_hz)) if index not in removed]
    mask = [remaining.index(index) for index in table.enabled(region) if index not in dropped]
    before = read_source(path)
    wanted = region_files.parse(path, before)
    after = before
    if removed or dropped.intersection(table.enabled(region)):
        change = [] if len(set(mask)) == len(remaining) else mask, {index - first_extra for index in removed}
        _change(wanted, block.place, *change)
        after = _marked(before, _rewritten(before, block.place, *change), table.id)
    if not _reads_as(path, after, wanted) or _unmarked(after, table.id) != _unmarked(before, table.id):
        if removed:
            return drop_channels(block, drop_hz, remove_extra=False)
        by_hand = [index for index in table.enabled(region) if index not in dropped]
        raise InputError(f"cannot edit {path} safely, as it is laid out: set {_MASK} = {by_hand} yourself")
    return _describe(path, table.id, before, after, after)


def undo_edits(folder: Path, config_id: str = "") -> list[RegionEdit]:
    """One edit for each block that has a plan applied, or for that one. Write them in this order."""
    edits = []
    for path in region_files.toml_files(folder):
        text = read_source(path)
        for found in sorted({unquote(off or on) for off, on in _MARK.findall(text)}):
            if config_id.casefold() in ("", found.casefold()):
                edits.append(_describe(path, found, text, _unmarked(text, found), text))
                text = edits[-1].after
    return edits


def _describe(path: Path, config_id: str, before: str, after: str, with_plan: str) -> RegionEdit:
    try:
        narrow, wide = (
            _table(path, text, config_id) for text in (with_plan, _unmarked(with_plan, config_id))
        )
    except InputError as error:
        raise InputError(
            f"without the plan, {error}; compare it with {path.name}{BACKUP_SUFFIX}, and mend the lines "
            "marked cdlora by hand"
        ) from None
    region = wide.region
    assert region is not None
    drop_hz = sorted(wide.enabled_hz(region) - narrow.enabled_hz(region))
    masked_hz = [hz for hz in drop_hz if hz in narrow.channels_hz(region)[_first_extra(region) :]]
    keep_hz = sorted(narrow.enabled_hz(region))
    return RegionEdit(path, config_id, region.name, before, after, drop_hz, keep_hz, masked_hz)


def _first_extra(region: Region) -> int:
    return len(region.default_channels_hz)


def _table(path: Path, text: str, config_id: str) -> RegionTable:
    for table in regions_in(path, text):
        if table.id == config_id and table.region is not None:
            _check(path, table)
            return table
    raise InputError(f"{path} has no block {config_id!r}")


def _check(path: Path, table: RegionTable) -> None:
    if fault := table.fault():
        raise InputError(f"ChirpStack would not load {path}: in {table.id!r}, {fault}")


def _change(document: Any, place: int, mask: list[int], removed: Collection[int]) -> None:
    """On the file's data, or on its tomlkit document. An empty `mask` leaves all channels on."""
    network = document["regions"][place].setdefault("network", {})
    for entry in sorted(removed, reverse=True):
        del network[_EXTRA][entry]
    if removed and not network[_EXTRA]:
        del network[_EXTRA]
    if mask and mask != network.get(_MASK):
        network[_MASK] = mask
    elif not mask and network.get(_MASK):
        del network[_MASK]


def _rewritten(text: str, place: int, mask: list[int], removed: Collection[int]) -> str:
    import tomlkit

    try:
        document = tomlkit.parse(region_files.as_toml(text) + "\n")
        _change(document, place, mask, removed)
        return region_files.from_toml(tomlkit.dumps(document))
    except (tomlkit.exceptions.TOMLKitError, LookupError, ValueError):
        return text  # and the caller finds that nothing has changed


def _reads_as(path: Path, text: str, wanted: dict[str, Any]) -> bool:
    try:
        return region_files.parse(path, text) == wanted
    except InputError:
        return False


def _lines(text: str) -> list[str]:
    return re.findall(r"[^\n]*\n|[^\n]+", text.removeprefix(BOM))


def _is_remark(line: str) -> bool:
    return line.strip()[:1] in ("", "#")


def _marked(before: str, rewritten: str, config_id: str) -> str:
    """`before`, with the lines that `rewritten` lacks commented out, and those that it adds put in."""
    lines, name = _lines(before), quote(config_id, safe="")
    end = "\r\n" if "\r\n" in before else "\n"
    for first, last, added in reversed(list(_differences(lines, _lines(rewritten)))):
        gone = [line if _is_remark(line) else f"#cdlora-off:{name} {line}" for line in lines[first:last]]
        marked = [f"{line}  # cdlora-on:{name}" for line in added]
        if first == len(lines) and not before.endswith("\n"):  # The file keeps its lack of a last line end.
            lines += [end + line for line in marked]
        else:
            lines[first:last] = [*(line + end for line in marked), *gone]
    return BOM * before.startswith(BOM) + "".join(lines)


def _differences(old: list[str], new: list[str]) -> Iterator[tuple[int, int, list[str]]]:
    """Ranges of `old` to replace, and their new lines. Comments and blank lines are left out of it."""
    places = [place for place, line in enumerate(old) if not _is_remark(line)]
    kept = [old[place].rstrip() for place in places]
    wanted = [line.rstrip() for line in new if not _is_remark(line)]
    for kind, first, last, start, stop in difflib.SequenceMatcher(None, kept, wanted, False).get_opcodes():
        if kind == "equal":
            continue
        if kind == "delete":
            first, last = _from_a_header(kept, first, last)
        if kind == "insert":  # straight after the line above, and not under the next table's comment
            place = places[first - 1] + 1 if first else 0
            indent = re.split(r"\S", kept[first - 1])[0] if first else ""
            yield place, place, [indent + line.lstrip() for line in wanted[start:stop]]
        else:
            yield places[first], places[last - 1] + 1, wanted[start:stop]


def _from_a_header(lines: list[str], first: int, last: int) -> tuple[int, int]:
    """Entries look alike, so a diff may delete parts of two. Shift that range to cover whole entries."""
    for shift in (0, -1, 1, -2, 2, -3, 3):
        start, stop = first + shift, last + shift
        is_header = start >= 0 and stop <= len(lines) and lines[start].lstrip().startswith("[[")
        if is_header and lines[:start] + lines[stop:] == lines[:first] + lines[last:]:
            return start, stop
    return first, last


def _unmarked(text: str, config_id: str) -> str:
    """The text as it was before any plan for this block."""
    name = re.escape(quote(config_id, safe=""))
    added = rf".*  # cdlora-on:{name}[ \t]*"
    body = re.sub(rf"(?m)^{added}\r?\n", "", text.removeprefix(BOM))
    body = re.sub(rf"\r?\n{added}\Z", "", body)
    return BOM * text.startswith(BOM) + re.sub(rf"(?m)^[ \t]*#cdlora-off:{name} ", "", body)
