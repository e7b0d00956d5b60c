"""ChirpStack's PostgreSQL table, as SQL tools and spreadsheets write it."""

import csv
import io
import json
import re
from datetime import datetime
from pathlib import Path

import pytest

from ns_plugin.errors import InputError
from ns_plugin.replay import objects
from ns_plugin.replay.foreign import EXPORT_QUERY
from ns_plugin.replay.log import open_log
from tests.replay.samples import as_row, lines, up

NAME = 'Bob\'s "pump", west'
EVENTS = [up(n, 7200 * n, snr=n % 5 - 6.0, dr=3, name=NAME, tags={"cdlora.max_dr": "2"}) for n in range(30)]
del EVENTS[7:9]
ROWS = [as_row(event) for event in EVENTS]


def as_text(row, **changes):
    """Each cell as psql writes it. A change is a cell's new value, or a function of the old one."""
    cells = {
        key: "ft"[cell] if isinstance(cell, bool) else cell if isinstance(cell, str) else json.dumps(cell)
        for key, cell in row.items()
    }
    cells |= {key: new(cells[key]) if callable(new) else new for key, new in changes.items()}
    return {key: cell for key, cell in cells.items() if cell is not None}


def table(rows=ROWS, *, header=True, dialect=None, **changes):
    rows, text = [as_text(row, **changes) for row in rows], io.StringIO()
    csv.writer(text, **(dialect or {})).writerows([list(rows[0])] * header + [row.values() for row in rows])
    return text.getvalue()


def unquoted(separator, rule=""):
    rows = [as_text(row) for row in ROWS]
    return (
        separator.join(rows[0]) + rule + "".join("\n" + separator.join(row.values()) for row in rows) + "\n"
    )


def dbeaver(data):
    def member(key, cell):
        return f'\t\t"{key}" : {data if key == "data" else json.dumps(cell)}'

    rows = [as_text(row) | {key: row[key] for key in ("adr", "dr", "f_cnt")} for row in ROWS]
    each = ("\t{\n" + ",\n".join(member(*item) for item in row.items()) + "\n\t}" for row in rows)
    return '{\n"select * from event_up": [\n' + ",\n".join(each) + "\n]}\n"


def local(pattern):
    return lambda cell: datetime.fromisoformat(cell).strftime(pattern)


HEX = "a7" * 20
EXPORTS = {
    "psql csv": table(),
    "no header": table(header=False),
    "the manual's query": table(data=None, payload_size="20", deduplication_id=None, object=None),
    "NULL cells": table(dr="NULL", object="\\N"),
    "psql aligned": unquoted(" | ", "\n-----+-----") + "(28 rows)\n",
    "copy text": unquoted("\t").replace("\\", "\\\\"),
    "row_to_json": lines(ROWS),
    "row_to_json through copy": lines(ROWS).replace("\\", "\\\\"),
    "row_to_json as csv": table([{"row_to_json": row} for row in ROWS]),
    "json_agg": " json_agg \n------\n [" + ", +\n ".join(map(json.dumps, ROWS)) + "]\n(1 row)\n",
    "json_agg as csv": table([{"json_agg": "[" + ", \n ".join(map(json.dumps, ROWS)) + "]"}]),
    "pgAdmin's export": table(dialect={"doublequote": False, "escapechar": "'", "quoting": csv.QUOTE_ALL}),
    "DBeaver csv": table(
        time=local("%Y-%m-%d %H:%M:%S.000 +0000"), adr="true", data=f"decode('{HEX}','hex')"
    ),
    "DBeaver json": dbeaver(f'"0x{HEX}"'),
    "DBeaver json before 24.1": dbeaver(f"decode('{HEX}','hex')"),
    "German spreadsheet": "sep=;\n"
    + table(dialect={"delimiter": ";"}, time=local("%d.%m.%Y %H:%M:%S"), adr="WAHR", dev_addr="1020304"),
    "US spreadsheet": table(time=local("%m/%d/%y %I:%M:%S %p"), adr="TRUE"),
    "British spreadsheet": table(time=local("%d/%m/%Y %H:%M:%S")),
    "Unicode text": table(dialect={"delimiter": "\t"}).encode("utf-16"),
    "title and empty rows": "Uplinks,,\n\n" + table().replace("dev_eui", "Dev EUI") + ",,,,\n",
    "a line break in a cell": table(tenant_name="one\ntwo\n\nthree"),
    "two exports joined": table(ROWS[9:]) + table(ROWS[:9]),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_what_its_events_give(read, export):
    answer, expected = read(EXPORTS[export]), read(EVENTS)
    assert (answer["devices"], answer["skipped"]) == (expected["devices"], 0)
    assert answer["assumptions"][-1].startswith("The region, EU868, is a guess")


def test_the_manual_gives_the_query_that_errors_give():
    manual = (Path(__file__).parents[2] / "docs/judge/replay.md").read_text("utf-8")
    assert EXPORT_QUERY in re.sub(r"\s+", " ", manual)


@pytest.mark.parametrize(
    ("export", "caveat"),
    [
        (table(data="binary data"), "hides payload sizes"),
        (table(data=None), "hides payload sizes"),
        (table(data="RAW").replace("RAW", '\\u0001,\\"x,y'), "raw text"),
        (table(time="46:40.0"), "could not be read"),
        (table(time=lambda cell: cell[8:10].translate({49: 48}) + "/02/2025" + cell[10:19]), "day first"),
        (table(dev_eui="1.23457E+15"), "rounded DevEUIs"),
    ],
    ids=lambda value: value[:20],
)
def test_what_an_export_has_lost_is_said(read, export, caveat):
    answer = read(export)
    assert (answer["received"], answer["lost"], answer["skipped"]) == (28, 2, 0)
    assert caveat in answer["assumptions"][-1]


def test_devices_whose_euis_were_turned_into_numbers_stay_apart(read):
    cells = [("1.23457E+15", "a"), ("1.23457E+15", "b"), ("120", "c")]
    rows = [row | {"dev_eui": eui, "device_name": name} for eui, name in cells for row in ROWS]
    found = {device.dev_eui: device.received for device in read(table(rows))["devices"]}
    assert found == {"a 1.23457E+15": 28, "b 1.23457E+15": 28, "0000000000000120": 28}


def test_a_spreadsheets_day_numbers_are_times(tmp_path):
    (path := tmp_path / "a.csv").write_text(table(ROWS[:1], time="45658,5"))
    with open_log([path]) as log:
        assert log.span[0] == datetime.fromisoformat("2025-01-01T12:00Z").timestamp()


def test_a_row_cut_anywhere_costs_only_itself(read):
    header, first, cut, last = table(ROWS[:3]).splitlines()
    for length in range(1, len(cut), 37):
        answer = read("\n".join([header, first, cut[:length], last]))
        assert (answer["received"], answer["skipped"]) == (2, 1), length


def test_a_wrapped_list_may_be_any_length_and_a_row_may_not(read, monkeypatch):
    monkeypatch.setattr(objects, "MAX_CHARACTERS", 1 << 13)
    for text in (EXPORTS["DBeaver json"], json.dumps({"count": 28, "rows": ROWS, "next": None})):
        assert (read(text)["received"], read(text)["skipped"]) == (28, 0)
    with pytest.raises(InputError, match="line 2: a row, or the text between two, is over the limit"):
        read(table(object="x" * 9000))


@pytest.mark.parametrize("separator", ",.'\N{NARROW NO-BREAK SPACE}")
def test_a_counter_may_have_its_thousands_set_apart(read, separator):
    answer = read(table(f_cnt=lambda cell: f"{int(cell) + 990:,}".replace(",", separator)))
    assert (answer["received"], answer["lost"], answer["devices"][0].resets) == (28, 2, 0)


def test_a_counter_with_a_fraction_is_not_rounded(read):
    with pytest.raises(InputError, match="a wrong fCnt"):
        read(table(f_cnt=lambda cell: f"{cell}.5"))
