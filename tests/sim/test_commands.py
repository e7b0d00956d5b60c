import json
import multiprocessing
import re
from pathlib import Path

import pytest

from ns_plugin.errors import InputError
from ns_plugin.sim.batch import run_all
from ns_plugin.sim.run import Job
from ns_plugin.sim.scenario import load

TINY = ("--devices", 5, "--hours", 12)


def test_simulate_gives_the_promised_keys_and_obeys_the_target(cdlora):
    low, high = (
        json.loads(
            cdlora("simulate", "wide", "--devices", 10, "--hours", 48, "--target-pdr", target, "--json")[1]
        )
        for target in (0.5, 0.99)
    )
    assert {"pdr", "ee_bits_per_mj", "worst_tenth_pdr", "downlinks_per_100"} <= low.keys()
    assert low["pdr"] < high["pdr"]


def test_compare_prints_a_table_and_writes_one_page_that_loads_nothing(cdlora):
    Path("s.toml").write_text(
        'name = "<b>\\u001b"\ndevices = 9\ninterval_s = 600\nhours = 9\npayload_bytes = 9'
    )
    code, out, _ = cdlora("compare", "s.toml", "--policy", "bayes, TTS", *TINY)
    assert code == 0
    assert re.findall(r"^(\S+) +[\d.]+%", out, re.MULTILINE) == ["bayes", "tts"]
    assert "\x1b" not in out
    page = Path("cdlora-compare.html").read_text("utf-8")
    assert page.count("<svg") == 7
    assert not re.search(r"<b>|<script|<link|src=|href=\"(?!#)", page)


def test_paper_runs_every_experiment(cdlora):
    answer = json.loads(cdlora("paper", "--hours", 0.05, "--policy", "d-lora", "--jobs", 1, "--json")[1])
    assert [run["x"] for run in answer["runs"]] == [*range(50, 251, 50), *range(1000, 3001, 500), 0, 0]
    assert "PDR points lost, 50 to 250 nodes" in Path(answer["report"]).read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "nowhere"], "no file and no built-in scenario"),
        (["simulate", "missing.toml"], "cannot read missing.toml"),
        (["simulate", "x" * 300], "no file and no built-in scenario"),
        (["simulate", "quiet", "--policy", "best"], "use one of bayes"),
        (["simulate", "quiet", "--seed", -1], "--seed is -1"),
        (["simulate", "quiet", "--target-pdr", "nan"], "between 0 and 1"),
        (["simulate", "quiet", "--hours", 1e-9], "raise hours"),
        (["compare", "quiet", "--html", "."], "it is a folder"),
        (["paper", "--experiment", "field"], "use one of nodes"),
        (["paper", "--variant", "later"], "use one of printed"),
        (["paper", "--variant", "earlier-code", "--policy", "bayes"], "only to bandits"),
    ],
)
def test_bad_input_exits_2_with_one_line(cdlora, arguments, cause):
    code, out, error = cdlora(*arguments)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert list(Path().iterdir()) == []


def test_a_killed_worker_gives_one_line():
    def kill_one(done):
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
            return

    others = set(multiprocessing.active_children())
    with pytest.raises(InputError, match="a simulator process was killed"):
        run_all([Job(load("dense"), "chirpstack", seed) for seed in (1, 2)], 2, kill_one)
