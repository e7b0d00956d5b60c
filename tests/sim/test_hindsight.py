"""The baselines that know the links: their predictions against runs, and their frontiers."""

import pytest

from ns_plugin.core.options import Options
from ns_plugin.sim.fleet import Fleet
from ns_plugin.sim.hindsight.frontier import FrontierPoint, ee_at, points_around, recorded_frontier
from ns_plugin.sim.hindsight.modelled import ModelPlanner, states_of_run
from ns_plugin.sim.hindsight.recorded import RecordedPlanner
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import load, vary
from tests.support.recordings import site_csv


def point(scenario, policy, **job):
    figures = simulate(Job(scenario, policy, **job)).figures
    return FrontierPoint(figures.pdr, figures.ee_bits_per_mj)


def planner(scenario):
    fleet = Fleet(scenario, 1, Options())
    return ModelPlanner(fleet, states_of_run(fleet))


@pytest.mark.parametrize(
    "scenario",
    [
        load("fading", devices=200, interval_s=60, hours=1),
        load("campus", devices=50, hours=30),
        load("rayleigh", devices=50, hours=30),
        load("jammed", devices=50, hours=30),
    ],
    ids=lambda scenario: scenario.name,
)
def test_the_predicted_delivery_is_what_a_run_gives(scenario):
    run = point(scenario, "best-fixed", energy_price=0.004)
    assert run.pdr == pytest.approx(planner(scenario).plan(0.004), abs=0.015)


def test_under_heavy_load_allowing_for_collisions_delivers_more():
    busy = load("fading", devices=200, interval_s=10)
    blind, aware = planner(vary(busy, interval_s=1e6)), planner(busy)
    blind.plan(3e-4)
    delivery = aware.plan(3e-4)
    aware.choice = blind.choice
    assert delivery > aware.delivery() + 0.02


def test_a_baseline_meets_the_target_with_no_downlink():
    figures = simulate(Job(load("quiet", devices=40, hours=30), "oracle", 1, Options(target_pdr=0.9))).figures
    assert figures.pdr == pytest.approx(0.9, abs=0.02)
    assert figures.downlinks_per_100 == 0


def test_the_oracle_follows_a_fade_and_fixed_settings_cannot():
    scenario, price = load("sudden-fade", devices=40, hours=30), 0.002
    oracle, fixed = (point(scenario, policy, energy_price=price) for policy in ("oracle", "best-fixed"))
    worth = [pdr - price * 160 * pdr / ee for pdr, ee in (oracle, fixed)]
    assert worth[0] > worth[1] + 0.01


def test_stock_adr_lies_under_the_frontier():
    scenario = load("quiet", devices=30, hours=30)
    stock = point(scenario, "chirpstack")
    points = points_around(lambda price: point(scenario, "oracle", energy_price=price), stock.pdr)
    assert min(points).pdr < stock.pdr <= max(points).pdr
    assert ee_at(points, stock.pdr) > stock.ee_bits_per_mj


@pytest.mark.parametrize("price", [0.0003, 0.02])
def test_runs_on_a_recording_lie_on_its_calculated_frontier(tmp_path, price):
    (tmp_path / "site.csv").write_text(site_csv())
    keys = 'recording = "site.csv"\ndevices = 2\ninterval_s = 30\nhours = 48\npayload_bytes = 20'
    (tmp_path / "site.toml").write_text(keys)
    scenario = load(tmp_path / "site.toml")
    calculated = RecordedPlanner(Fleet(scenario, 1, Options()), scenario.recorded)
    run, pdr = point(scenario, "best-fixed", energy_price=price), calculated.plan(price)
    assert run.pdr == pytest.approx(pdr, abs=0.015)
    assert run.ee_bits_per_mj == pytest.approx(ee_at(recorded_frontier(calculated, 20), pdr), rel=0.05)


def test_between_two_points_energy_is_interpolated():
    points = [FrontierPoint(0.5, 5), FrontierPoint(0.6, 1), FrontierPoint(0.9, 3)]
    assert [ee_at(points, pdr) for pdr in (0.1, 0.7, 0.99)] == pytest.approx([5, 0.7 / 0.2, 3])
