import re
from pathlib import Path

import pytest

from ns_plugin.errors import InputError
from ns_plugin.sim.scenario import Scenario, built_in, load
from tests.support.public_data import public_data

SMALL = "# Tür\ndevices = 10\ninterval_s = 600\nhours = 5\npayload_bytes = 20\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "s.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path)

    return read


def test_every_built_in_scenario_and_every_key_is_documented():
    manual = (Path(__file__).parents[2] / "docs/judge/simulator.md").read_text("utf-8")
    names = [load(name).name for name in built_in()]
    assert [word for word in (*names, *Scenario.__struct_fields__) if f"`{word}`" not in manual] == []


def test_built_in_scenarios_equal_the_reference_files():
    files = sorted(public_data("scenarios").glob("*.toml"))
    assert [load(path) for path in files] == [load(path.stem) for path in files] != []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_other_encodings_and_spellings_mean_the_same(read, encoding):
    spelt = SMALL.replace("10", '"10"').replace("20", "20.0") + 'model = " Field "\n'
    assert read(spelt.replace("\n", "\r\n").encode(encoding)) == read(SMALL)


def test_a_no_break_space_is_a_space_except_in_text(read):
    assert read(SMALL + 'name\xa0=\xa0"a\xa0b"').name == "a\xa0b"


def test_changes_keep_their_place_in_a_shorter_run():
    (outage,) = load("outage", hours=84).changes
    assert (outage.at_hours, outage.for_hours, load("paper-flip", hours=20).flip_at_hours) == (36, 6, 10)


REFUSED = {
    "missing key devices": "",
    "not valid TOML": "devices = ",
    "did you mean devices?": SMALL + "device = 3",
    "devices is 0: expected a whole number >= 1": SMALL.replace("10", "0"),
    "fading_db is nan": SMALL + "fading_db = nan",
    'use "field", "paper" or "recorded"': SMALL + 'model = "lab"',
    'use "hourly" or "off-time"': SMALL + 'duty_cycle = "none"',
    "use one of EU868": SMALL + 'region = "mars"',
    "slowest rate carries 11": SMALL + 'region = "US915"',
    "give 8, one a channel": SMALL + "channel_loss_db = [120]",
    "no channel 8 to jam": SMALL + '[[changes]]\nkind = "jam"\nat_hours = 1\nchannel = 8\nnoise_db = 9',
    "begin each with [[changes]]": SMALL + '[changes]\nkind = "outage"\nat_hours = 1',
    "72 hours falls outside a run of 5": SMALL + '[[changes]]\nkind = "outage"\nat_hours = 72',
    "line 6, is not utf-8": (SMALL + 'name = "Site #2, Tür"').encode("cp1252"),
    "a [2J: radio 'valve' is unknown": SMALL + 'name = "a\\u001b[2J"\nradio = "valve"',
    "devices x gateways where the limit": SMALL.replace("10", "50000") + "gateways = 3",
    "uplinks a second where the limit": SMALL.replace("10", "70000"),
    "uplinks x gateways where the limit": SMALL.replace("10", "1000").replace("= 5", "= 90000"),
    "link updates": "devices = 9000\ninterval_s = 9e6\nhours = 9\npayload_bytes = 9\nchanges = ["
    + '{kind = "fade", at_hours = 1, for_hours = 1, loss_db = 1},' * 999
    + "]\ngateways = 11",
    "larger than 1 MiB": "#" * (2 << 20),
    "nested too deeply": "a = " + "[" * 5000,
    "a number that is too long": "devices = " + "9" * 5000,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_wrong_scenario_is_refused_with_the_cause(read, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(REFUSED[cause])
