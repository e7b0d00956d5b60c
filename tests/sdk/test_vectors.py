"""The C and the Python SDK give the same frames, decisions and saved state."""

import random

import pytest

from node_sdk import config, regions
from tests.devices.tools import run
from tests.sdk.console import PythonConsole, assert_c_agrees, radio_fields, region_fields, words
from tests.sdk.workload import RECORDED, any_config, live, read_vectors


@pytest.mark.parametrize("name", RECORDED)
def test_python_follows_the_vectors(name):
    console, vectors = PythonConsole(), read_vectors(name)
    assert len(vectors) > 600
    for line, answer in vectors:
        assert console(line) == answer, line


@pytest.mark.parametrize("name", RECORDED)
def test_c_follows_the_vectors(c_console, name):
    assert_c_agrees(c_console, read_vectors(name))


def test_both_agree_on_devices_of_every_kind(c_console):
    for seed in range(30):
        dice = random.Random(seed)
        assert_c_agrees(c_console, live(any_config(dice), dice, 400))


def test_both_ship_the_same_regions_and_radios(c_console):
    names = "EU868 US915 AU915 AU915_DWELL AS923 AS923_NO_DWELL IN865 KR920 EU433 RU864"
    rows = [region_fields(getattr(regions, name)) for name in names.split()]
    rows += map(radio_fields, (config.GENERIC, config.SX1261, config.SX1262))
    assert (
        run(c_console, input="tables\n").split() == words(*(field for row in rows for field in row)).split()
    )
