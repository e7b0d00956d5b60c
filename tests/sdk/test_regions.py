"""`core/regions.py` is the one source of region data. Devices and the plugin carry copies, held to it here.

The C SDK's tables are held to Python's in test_vectors.py.
"""

import json
import math
import re

import pytest

from node_sdk import regions as sdk
from ns_plugin.chirpstack.plugin import plugin_source
from ns_plugin.core.radio import FRAME_OVERHEAD_BYTES, airtime_s
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.sdk.inbox import REGION_CODES, region_code

SHIPPED = {name: r for name, r in vars(sdk).items() if isinstance(r, sdk.Region) and r is not sdk.PAPER}
UNDER_DWELL_TIME = ("AU915_DWELL", "AS923")


@pytest.mark.parametrize("name", SHIPPED)
def test_the_sdks_region_is_the_cores(name):
    ours, source = SHIPPED[name], REGIONS[name.partition("_")[0]]
    limits = source.dwell_payload_limits if name in UNDER_DWELL_TIME else source.payload_limits
    by_sf = dict(zip(source.sfs, limits, strict=True))
    assert ours.payloads == tuple(by_sf.get(sf, 0) for sf in sdk.SFS)
    assert (ours.code, ours.dr0_sf) == (region_code(source), source.sfs[0])
    assert (ours.max_eirp_dbm, ours.max_power_index) == (int(source.max_eirp_dbm), source.max_power_index)
    assert (1 / ours.duty_divisor if ours.duty_divisor else math.inf) == source.duty_cycle
    assert ours.min_channels == (source.min_channels if source.fixed_plan else 1)


def test_each_code_in_a_hello_names_a_region_that_both_know():
    assert {name.partition("_")[0]: region.code for name, region in SHIPPED.items()} == REGION_CODES


def test_the_sdks_airtime_is_the_cores_rounded_up():
    for sf in sdk.SFS:
        for size in range(243):
            assert sdk.airtime_ms(sf, size) == math.ceil(
                1000 * airtime_s(sf, size + FRAME_OVERHEAD_BYTES) - 1e-6
            )


def test_the_plugins_fastest_rates_are_the_cores():
    source = plugin_source()
    listed = re.search(r"const TOP_DR = \{(.*)\};", source)[1]
    top = {name: int(dr) for name, dr in re.findall(r"(\w+): (\d+)", listed)}
    usual = int(re.search(r"TOP_DR\[req.regionCommonName\] \?\? (\d+)", source)[1])
    assert {name: top.get(name, usual) for name in REGIONS} == {n: r.max_dr for n, r in REGIONS.items()}
    named = {*top, *json.loads(re.search(r"const NO_SF6 = (.*);", source)[1])}
    assert named - set(REGIONS) == {"ISM2400"}, "the one region that we leave to stock ADR"
