import gzip
import json
import re
import subprocess
import sys
from base64 import b64encode
from hashlib import sha256
from pathlib import Path

import matplotlib
import pytest

from ns_plugin import report
from tests.replay.samples import EUI, as_v3, fading_link, lines, up


def test_json_from_a_pipe_has_the_promised_keys_and_writes_no_file(tmp_path):
    log = gzip.compress((lines(map(up, (1, 2, 5))) + '{"time": "20').encode("utf-16"))
    command = [sys.executable, "-m", "ns_plugin", "replay", "-", "--json"]
    answer = json.loads(
        subprocess.run(command, input=log, capture_output=True, check=True, cwd=tmp_path).stdout
    )
    (device,) = answer["devices"]
    assert answer["skipped"] == 1
    assert [device[key] for key in ("dev_eui", "received", "lost", "resets", "weak_channels_hz")] == [
        EUI,
        3,
        2,
        0,
        [],
    ]
    assert {"dr", "nb_trans"} <= device["advice"].keys()
    assert list(tmp_path.iterdir()) == []


def test_the_table_and_the_report_mark_predictions_and_keep_names_as_text(cdlora):
    name = "<script>[red]\x1b[2J$x$\ud800"
    Path("a.log").write_text(lines(fading_link(-8, name=name) + fading_link(5, eui="00000000000000b2")))
    code, out, _ = cdlora("replay", "a.log", "--limit", 1)
    assert code == 0
    for expected in ("Slow down from SF7", "<script>[red] [2J$x$", "The predictions assume", "worst 1 of 2"):
        assert expected in out
    page = Path("cdlora-replay.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert page.count("<svg") == 7
    # The one script is ours, and the page's policy lets no other run.
    (script,) = re.findall("<script>(.*?)</script>", page, re.DOTALL)
    assert f"script-src 'sha256-{b64encode(sha256(script.encode()).digest()).decode()}'\">" in page
    assert script == (Path(report.__file__).parent / "templates/sortable.js").read_text("utf-8")
    page = page.replace(f"<script>{script}", "")
    assert not re.search(r"<script|<link|src=|href=\"(?!#)|\x1b", page)


def test_a_report_needs_no_times_no_payload_and_no_advice(cdlora):
    Path("a.log").write_text(lines([as_v3(up(1)) | {"rxInfo": [], "data": None}]))
    code, out, _ = cdlora("replay", "a.log")
    assert code == 0
    assert "No advice" in out
    assert "no usable times" in Path("cdlora-replay.html").read_text("utf-8")


def test_the_users_matplotlib_settings_do_not_reach_the_report(cdlora):
    Path("a.log").write_text(lines([up(1)]))
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "#123456"}):
        assert cdlora("replay", "a.log").code == 0
    assert "#123456" not in Path("cdlora-replay.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.log"], "cannot read missing.log"),
        ([".", "--html", "a.log"], "would overwrite"),
        (["a.log", "--html", "a.log"], "would overwrite"),
        (["a.log", "--html", "no/such.html"], "there is no folder"),
        (["a.log", "--region", "mars"], "use one of EU868"),
        (["a.log", "--radio", "valve"], "use one of generic"),
        (["a.log", "--target-pdr", "95"], "between 0 and 1"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_harms_nothing(cdlora, arguments, cause):
    Path("a.log").write_text(text := lines([up(1)]))
    code, out, error = cdlora("replay", *arguments)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a.log", text)]
