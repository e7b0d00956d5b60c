"""The recorded model as a user meets it: the CSV file, the scenario keys, and the Lyon data."""

import json
import re
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import pytest

from ns_plugin.errors import InputError
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.sim.scenario import load
from tests.support.public_data import public_data
from tests.support.recordings import HEADER, site_csv

PLAIN = f"{HEADER}\nété,2024-07-11 14:00:00,7,14,868.1,-110,-2.5\nété,2024-07-11 14:01:00,7,14,868.1,,\n"
SCENARIO = 'recording = "site.csv"\ndevices = 2\ninterval_s = 300\nhours = 48\npayload_bytes = 20\n'


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        ("Roof survey\n\n" + PLAIN.replace(",", "\t").replace("\n", "\r")).encode(),
        "SNR (dB), RSSI, Note, Frequency, Power (dBm), Spreading Factor, Timestamp, DevEUI\n"
        "NA, NA, , 868100000, 14.0, SF7, 2024-07-11T16:01:00+02:00, été\n,,,,,,,\n"
        '\N{MINUS SIGN}2.5, -110, "a, b", 868100000, 14.0, SF7, 1720706400, été'.encode(),
    ],
    ids=range(8),
)
def test_every_spelling_gives_the_same_recording(tmp_path, content):
    (tmp_path / "site.csv").write_bytes(content)
    recording = read_recording(tmp_path / "site.csv")
    assert recording.devices in (("été",), (r"\xe9t\xe9",))
    assert recording.trace(0, 7, 14, 868_100_000) == (14, [0, 60], [(-110, -2.5), None])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no header"),
        (HEADER, "no transmissions"),
        (PLAIN.replace("power_dbm", "dbm"), "line 1: the header has no column power_dbm"),
        (PLAIN.replace("snr", "snr,snr"), "more than one column snr"),
        (PLAIN.replace("-2.5", ""), "line 2: give both rssi and snr"),
        (PLAIN.replace("-2.5", "-2,5"), "line 2: it has 8 cells, and the header has 7"),
        (PLAIN.replace(",7,", ",5,"), "sf is '5': use a number from 7 to 12"),
        (PLAIN.replace("-110", "inf"), "rssi is 'inf'"),
        (PLAIN.replace("2024-07-11", "07/11/2024"), "use seconds, or a date like"),
        (HEADER + "".join(f"\na,45484.{n},7,14,868.1,-99,0" for n in range(9)), "is time in days?"),
        (PLAIN.replace("-110,-2.5", ","), "no transmission that arrived"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "site.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=re.escape(cause)):
        read_recording(tmp_path / "site.csv")


@pytest.fixture
def site(tmp_path):
    """Writes a scenario with more keys, beside its recording and away from the working folder."""
    (folder := tmp_path / "site").mkdir()
    (folder / "site.csv").write_text(site_csv())

    def write(keys=""):
        (folder / "site.toml").write_text(SCENARIO + keys)
        return folder / "site.toml"

    return write


def test_a_scenario_hops_over_the_recorded_channels_or_those_that_it_names(cdlora, site):
    def pdr(keys):
        return json.loads(cdlora("simulate", site(keys), "--policy", "random", "--json")[1])["pdr"]

    def recorded(dbm):
        return fmean(not line.endswith(",") for line in site_csv().split() if f",{dbm},868.1," in line)

    # Of the seven powers, six have the fate of 2 dBm.
    clean = (6 * recorded(2) + recorded(14)) / 7
    assert pdr("channels_mhz = [868.1]") == pytest.approx(clean, abs=0.05)
    assert pdr("") == pytest.approx(clean / 2, abs=0.05)


def test_compare_runs_every_policy_on_a_recording(cdlora, site):
    code, out, _ = cdlora("compare", site(), "--hours", 6)
    assert code == 0
    assert "recorded radio on 2 channels" in out
    assert "best-fixed" in out


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("channels_mhz = [867.1]", "the recording's channels are 868.1, 868.3"),
        ("fading_db = 3", "fading_db has no effect on a recording"),
        ('model = "field"', 'need model = "recorded"'),
        ('[[changes]]\nkind = "fade"\nat_hours = 1\nloss_db = 3', "only an outage applies"),
    ],
)
def test_keys_that_do_not_fit_a_recording_are_refused(site, keys, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load(site(keys))


def test_a_recording_that_lacks_a_rate_or_is_absent_is_refused(site):
    file = site().with_suffix(".csv")
    file.write_text(re.sub(r"far,\d+,9,.*\n", "", site_csv()))
    with pytest.raises(InputError, match=r"device 'far' has no transmission at SF9 on 868\.1 MHz"):
        load(site())
    file.unlink()
    with pytest.raises(InputError, match="cannot read"):
        load(site())


def test_the_lyon_converter_recovers_the_losses(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "lyon_csv.py"
    subprocess.run([sys.executable, script, public_data("traces/lyon"), tmp_path / "lyon.csv"], check=True)
    recording = read_recording(tmp_path / "lyon.csv")
    # A setting is drawn once in 132 slots of 50 s, whether or not anything of it ever arrives.
    for hz, low, high in ((865_700_000, 0, 0.02), (865_900_000, 0.85, 0.97)):
        readings = [r for sf in range(7, 13) for r in recording.trace(3, sf, 14, hz).readings]
        assert len(readings) / 6 == pytest.approx(recording.duration_s / 50 / 132, rel=0.08)
        assert low <= 1 - readings.count(None) / len(readings) <= high
