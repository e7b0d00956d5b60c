"""The rows of an `event_up` table in CSV, or in the text that psql prints."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ns_plugin.errors import InputError
from ns_plugin.replay import objects
from ns_plugin.replay.objects import Found
from ns_plugin.replay.readers.fields import plain

#: The table's columns, for an export without a header.
COLUMNS = (  # noqa: SIM905
    "deduplication_id time tenant_id tenant_name application_id application_name device_profile_id "
    "device_profile_name device_name dev_eui tags dev_addr adr dr f_cnt f_port confirmed data object "
    "rx_info tx_info"
).split()
NEEDED = ("dev_eui", "f_cnt", "rx_info", "tx_info")
_SEPARATORS = ",;\t|"
#: A title or notes may stand above the header, and a cell may hold line breaks.
_MAX_TITLE_LINES = _MAX_ROW_LINES = 20
_FIRST_ROW = re.compile(r'"?[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"?([,;\t|])"?\d')
#: An empty row, psql's rule under the header and its count of rows, and a code fence.
NO_ROW = re.compile(r'[\s,;|+"\\.\ufeff-]*|\(\d+ \w+\)\s*|```\w*\s*')
#: pgAdmin's export escapes quotes with an apostrophe unless it is told otherwise.
_APOSTROPHE_ESCAPE = re.compile("'(['\"])")


class TableLayout(NamedTuple):
    separator: str
    #: Their `plain` names.
    columns: list[str]
    #: The lines before the first row.
    header_lines: int


def layout(head: str) -> TableLayout | None:
    """How the table that begins with `head` is written, or None if it is not `event_up`."""
    for number, line in enumerate(head.split("\n", _MAX_TITLE_LINES)[:_MAX_TITLE_LINES]):
        if row := _FIRST_ROW.match(line):
            is_whole = len(_cells(line, row[1]) or ()) == len(COLUMNS)
            return TableLayout(row[1], [*map(plain, COLUMNS)], number) if is_whole else None
        if "{" in line:
            break
        for separator in _SEPARATORS:
            columns = _names(_cells(line, separator) or [])
            if all(plain(name) in columns for name in NEEDED):
                return TableLayout(separator, columns, number + 1)
    return None


def rows(lines: Iterable[str], table: TableLayout, name: str) -> Iterator[Found]:
    """Each row by its columns. A row that is cut inside quotes does not swallow the rows after it."""
    unfinished, unfinished_at, idle = "", 0, 0
    for number, line in enumerate(lines, 1):
        if (idle := idle + len(line)) > objects.MAX_CHARACTERS:
            raise InputError(
                f"{name}, line {number}: a row, or the text between two, is over the limit of "
                f"{objects.MAX_CHARACTERS:,} characters"
            )
        if number <= table.header_lines or (not unfinished and NO_ROW.fullmatch(line)):
            continue
        cells = _cells(line, table.separator)
        row = _row(cells, table)
        if unfinished:
            if row is None:
                unfinished += line
                joined = _cells(unfinished, table.separator)
                if joined is None and number - unfinished_at < _MAX_ROW_LINES:
                    continue
            yield _found(unfinished_at, None if row else _row(joined, table))
            unfinished = ""
            if row is None:
                idle = 0
                continue
        if cells is None:
            unfinished, unfinished_at = line, number
        elif "deveui" not in _names(cells[: len(table.columns)] if "{" not in line else []):
            yield _found(number, row)  # Not the header again, as in exports that were joined.
            idle = 0 if row else idle
    if unfinished:
        yield _found(unfinished_at, None)


def _found(line: int, row: dict[str, str] | None) -> Found:
    return Found(line, row, True, fault="" if row else "a row whose cells do not match the header")


def _names(cells: list[str]) -> list[str]:
    names = [plain(cell[:64].lstrip("\ufeff")) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _cells(line: str, separator: str) -> list[str] | None:
    """None if the line ends inside quotes."""
    if "{'\"" in line:
        line = _APOSTROPHE_ESCAPE.sub(lambda found: "'" if found[1] == "'" else '""', line)
    csv.field_size_limit(max(csv.field_size_limit(), 2 * objects.MAX_CHARACTERS))
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True), [])
    except csv.Error as error:
        # psql's own formats quote nothing, so there a name may begin with a quote.
        return None if "end of data" in str(error) else line.split(separator)


def _row(cells: list[str] | None, table: TableLayout) -> dict[str, str] | None:
    columns = table.columns
    if cells is None or len(cells) < len(columns):
        return None
    while len(cells) > len(columns) and not cells[-1].strip():
        cells.pop()
    if surplus := len(cells) - len(columns):
        if "data" not in columns:
            return None
        at = columns.index("data")  # DBeaver writes it without quotes, whatever it holds.
        cells[at : at + surplus + 1] = [table.separator.join(cells[at : at + surplus + 1])]
    return {column: cell.strip() for column, cell in zip(columns, cells, strict=True)}
