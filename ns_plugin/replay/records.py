"""A file's records: the rows of a table, or JSON objects, mended where an SQL tool wrote them wrongly."""

import itertools
import json
import re
from collections.abc import Callable, Iterator

from ns_plugin.replay import objects, tables, text
from ns_plugin.replay.objects import Found

#: The layout is told from this many characters.
HEAD_CHARACTERS = 1 << 14
_DBEAVER = re.compile(r'\s*(?:\{\n".*": )?\[\n\t\{\n\t\t"\w+" : ')
_DBEAVER_WRAPPER = re.compile(r'\{\n|".*": \[\n|\]\}\s*')
_BARE_DATA = re.compile(r'(\t\t"data" : )(?!"|null)(.*?)(,?\n)', re.DOTALL)
_PSQL_HEADER = re.compile(r'\s*"?(?:row_to_json|to_jsonb?|jsonb?_agg)"?\s*')
_QUOTED_JSON = re.compile(r'"\[?\{\s*""\w+"":')
_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*+)"')
#: One line of a cell that has many, as `json_agg` writes.
_PART_OF_CELL = re.compile(r'(?:"\[| )(\{""\w.*\})(?:, |\]")\s*')
#: A bytea's `\\x` or a name's `\"` in JSON, with each backslash doubled.
_DOUBLED_BACKSLASH = re.compile(r'"\\{4}x|[^\\]\\{2}"[^\s,:}\]"\\]')


def peek(pieces: Iterator[str]) -> tuple[str, Iterator[str]]:
    """The start of a text, and all of it."""
    start = ""
    while len(start) < HEAD_CHARACTERS and (piece := next(pieces, None)) is not None:
        start += piece
    return start[:HEAD_CHARACTERS], itertools.chain([start], pieces)


def records(head: str, pieces: Iterator[str], name: str) -> Iterator[Found]:
    """The records of a text that begins with `head`."""
    lines = text.lines(pieces, objects.MAX_CHARACTERS)
    if table := tables.layout(head):
        return tables.rows(lines, table, name)
    menders = _menders(head)
    for mend in menders:
        lines = map(mend, lines)
    return objects.objects(lines if menders else pieces, name)


def _menders(head: str) -> list[Callable[[str], str]]:
    """Each turns a line into one line of plain JSON, so line numbers stay true."""
    if _DBEAVER.match(head):
        return [_from_dbeaver]
    needed = (
        (_without_psql_frame, _PSQL_HEADER.fullmatch(head.partition("\n")[0])),
        (_from_csv_cells, _QUOTED_JSON.search(head)),
        (_from_copy_text, _DOUBLED_BACKSLASH.search(head)),
    )
    return [mend for mend, sign in needed if sign]


def _from_dbeaver(line: str) -> str:
    """DBeaver wraps all rows in one object, and before 24.1 it wrote a bytea without quotes."""
    if _DBEAVER_WRAPPER.fullmatch(line):
        return "\n"
    bare = _BARE_DATA.fullmatch(line)
    return bare[1] + json.dumps(bare[2]) + bare[3] if bare else line


def _without_psql_frame(line: str) -> str:
    """psql's header, rule and count of rows, and the + with which it continues a cell."""
    if _PSQL_HEADER.fullmatch(line) or tables.NO_ROW.fullmatch(line):
        return "\n"
    return line[:-2] + "\n" if line.endswith("+\n") else line


def _from_csv_cells(line: str) -> str:
    """JSON in a cell of CSV has its quotes doubled."""
    if part := _PART_OF_CELL.fullmatch(line):
        return part[1].replace('""', '"') + "\n"
    cells = [cell.replace('""', '"') for cell in _QUOTED_CELL.findall(line) if cell.startswith(("{", "["))]
    return " ".join(cells) + "\n" if cells else line


def _from_copy_text(line: str) -> str:
    """COPY's text format doubles every backslash."""
    return line.replace("\\\\", "\\")
