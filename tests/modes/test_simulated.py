"""The SDK's policies in short runs. The full-size figures are in docs/device/sdk.md."""

from ns_plugin.sim.results import pdr
from ns_plugin.sim.run import Job, simulate
from ns_plugin.sim.scenario import load


def test_learning_on_the_device_pays_for_its_control_traffic():
    scenario = load("campus", devices=15, hours=80)
    stock, cautious, hybrid, distributed = (
        simulate(Job(scenario, policy)).figures
        for policy in ("chirpstack", "chirpstack-15", "bayes-hybrid", "bayes-distributed")
    )
    for figures in (hybrid, distributed):
        assert figures.pdr > max(stock.pdr, 0.98)
        assert figures.ee_bits_per_mj > cautious.ee_bits_per_mj
        assert 1 < figures.downlinks_per_100 < min(3, stock.downlinks_per_100)
        assert figures.transmissions_per_frame > 1


def test_unheard_hellos_do_not_crowd_a_saturated_cell_onto_few_channels():
    scenario = load("paper-flip", hours=3)
    assert pdr(simulate(Job(scenario, "bayes-hybrid", 23)).periods[80:]) > 0.79
