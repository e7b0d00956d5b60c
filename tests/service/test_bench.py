from ns_plugin.bench.measure import measure
from tests.support.aio import in_loop
from tests.support.cli import refusal


@in_loop
async def test_the_benchmark_counts_its_uplinks_and_state_stays_small():
    figures = await measure(devices=200, uplinks=600, progress=print, settle=45)
    assert 500 < figures.uplinks <= 600
    assert figures.uplinks_per_cpu_s > 0 and figures.floor_uplinks_per_cpu_s > 0
    assert 500 < figures.redis_bytes_per_device <= 2048


def test_a_fleet_that_is_too_large_is_refused():
    assert "--devices" in refusal("bench", "--devices", 10**9)
