"""`cdlora bench`."""

import asyncio
import sys
from typing import Annotated

import msgspec
import typer

from ns_plugin.cli.arguments import Json
from ns_plugin.errors import InputError


def bench(
    devices: Annotated[int, typer.Option(min=50, max=1_000_000, help="The size of the fleet.")] = 10_000,
    uplinks: Annotated[
        int, typer.Option(min=1, max=2_000_000, help="About how many to measure; at least one a device.")
    ] = 50_000,
    as_json: Json = False,
) -> None:
    """Measure what an uplink costs the service, on a private Redis."""
    if sys.platform == "win32":
        raise InputError("bench needs the embedded Redis, which Windows lacks: run it under WSL")
    if uplinks > 200 * devices:
        raise InputError(f"{uplinks} uplinks are over 200 a device: lower --uplinks or raise --devices")
    from rich.console import Console

    from ns_plugin.bench.measure import measure
    from ns_plugin.service.logs import configure_logs
    from ns_plugin.service.tuning import calm_the_collector

    calm_the_collector()
    configure_logs("warning", "auto")
    with Console(stderr=True).status("Starting") as status:
        figures = asyncio.run(measure(devices, uplinks, status.update))
    if as_json:
        print(msgspec.json.encode(figures).decode())
        return
    rate, reference = figures.uplinks_per_cpu_s, figures.floor_uplinks_per_cpu_s
    print(f"{figures.uplinks:,} uplinks from {figures.devices:,} devices")
    print(f"Service  {rate:,.0f} uplinks per CPU second, {rate / reference:.0%} of the reference")
    print(f"Bare     {reference:,.0f} uplinks per CPU second in the reference loop")
    print(f"Redis    {figures.redis_bytes_per_device:,.0f} bytes per device")
    print(f"Memory   {figures.peak_memory_mb:,.0f} MB at its peak")
    print(f"CAASI    {figures.caasi_s:.2f} s; no uplink would wait over {figures.caasi_stall_s:.2f} s")
