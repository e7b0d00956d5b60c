"""The engine of `cdlora paper` against the exact one, and the two readings of the paper."""

import json
from pathlib import Path

import numpy as np
import pytest

from ns_plugin.sim import paper_rules
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import load


@pytest.mark.parametrize(
    ("policy", "devices", "hours"),
    [("random", 250, 1), ("d-lora", 20, 15), ("cd-lora", 40, 5), ("naive-mab", 40, 4), ("mix-mab", 40, 4)],
)
def test_rounds_and_batches_give_the_figures_of_the_exact_engine(policy, devices, hours):
    scenario = load("paper-flip", devices=devices, hours=hours)
    exact, quick = (simulate(Job(scenario, policy, variant=variant)) for variant in (None, "printed"))
    assert quick.frames == pytest.approx(exact.frames, rel=0.02)
    assert quick.figures.pdr == pytest.approx(exact.figures.pdr, abs=0.012)
    assert quick.figures.ee_bits_per_mj == pytest.approx(exact.figures.ee_bits_per_mj, rel=0.06)


def arrivals(*rows):
    """Rows of (start, channel, SF, RSSI), each lasting 0.1 s: what arrives under each reading."""
    start, channel, sf, rssi = map(np.array, zip(*rows, strict=True))
    ones = np.ones(len(rows))
    packets = paper_rules.Packets(20, start, 0.1 * ones, np.arange(len(rows)), channel, sf, rssi * ones)
    printed = paper_rules.arrive_as_printed(packets, -117 * ones)
    earlier = paper_rules.arrive_as_in_earlier_code(packets, 0.5 * ones)
    return ["".join(str(int(flag)) for flag in fates[1]) for fates in (printed, earlier)]


@pytest.mark.parametrize(
    ("rows", "printed", "earlier"),
    [
        ([(0, 0, 7, -100), (0.05, 0, 7, -103)], "00", "00"),
        ([(0, 0, 7, -100), (0.05, 0, 7, -106)], "10", "10"),
        ([(0.01, 0, 7, -100), (19.95, 0, 7, -100)], "00", "00"),
        ([(0, 0, 7, -100), (0.098, 0, 7, -100)], "00", "11"),
        ([(0, 0, 7, -122), (0.05, 0, 7, -124)], "00", "10"),
        ([(0, 0, 7, -124), (0.05, 0, 7, -122)], "00", "00"),
        ([(0, 0, 7, -110), (0.05, 0, 8, -90)], "01", "11"),
        ([(0.01 * channel, channel, 7, -100) for channel in range(7)], "1111111", "1111110"),
    ],
    ids=["collision", "capture", "loop", "preamble", "lost later", "lost earlier", "other SF", "crowd"],
)
def test_where_the_readings_agree_and_differ(rows, printed, earlier):
    assert arrivals(*rows) == [printed, earlier]


def test_exclusive_or_flattens_the_sf_bonus():
    bonuses = list(paper_rules.earlier_sf_bonuses().values())
    assert bonuses == pytest.approx([0.22, 0.13, 0.13, 0.20, 0.19, 0.14], abs=0.006)


def test_the_command_sets_the_variants_side_by_side(cdlora):
    run = ("paper", "--experiment", "convergence", "--hours", 10, "--policy", "d-lora", "--jobs", 1, "--json")
    printed, earlier = json.loads(cdlora(*run, "--variant", "printed,earlier-code")[1])["runs"]
    assert (printed["variant"], earlier["variant"]) == ("printed", "earlier-code")
    assert earlier["pdr"] > printed["pdr"] + 0.05
    assert earlier["ee_bits_per_mj"] < printed["ee_bits_per_mj"]
    page = Path("cdlora-paper.html").read_text("utf-8")
    assert "As printed" in page
    assert "Earlier code" in page
