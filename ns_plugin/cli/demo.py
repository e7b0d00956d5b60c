"""`cdlora demo`."""

import math
import sys
from typing import Annotated

import typer

from ns_plugin.cli.arguments import Json
from ns_plugin.errors import InputError
from ns_plugin.service.settings import split_address

DEFAULT_SECONDS = 20.0
MAX_DEVICES = 250


def demo(
    seconds: Annotated[
        float | None, typer.Option(help="How long to run.", show_default=f"{DEFAULT_SECONDS:g}")
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(help="Run for this many uplinks a device, however long that takes.")
    ] = None,
    devices: Annotated[int, typer.Option(help="Devices in each copy of the network.")] = 20,
    seed: Annotated[int, typer.Option(help="Chooses where the devices stand, and the fading.")] = 1,
    listen: Annotated[
        str,
        typer.Option(
            help="Where to serve the console and /metrics, such as 127.0.0.1:9877.",
            show_default="a free port",
        ),
    ] = "127.0.0.1:0",
    as_json: Json = False,
    browse: Annotated[
        bool, typer.Option("--open", help="Open the console in a browser, and keep running until Ctrl-C.")
    ] = False,
) -> None:
    """Watch the real service steer a simulated network, beside stock ADR. It needs no set-up."""
    _check(seconds, rounds, devices, seed, listen)

    import asyncio

    from ns_plugin.demo.show import show
    from ns_plugin.demo.stage import Layout, Stalled
    from ns_plugin.service.logs import configure_logs
    from ns_plugin.service.tuning import calm_the_collector

    calm_the_collector()
    configure_logs("error", "text")
    seconds = seconds or (math.inf if rounds else DEFAULT_SECONDS)
    try:
        layout = Layout(devices, seed, listen)
        code = asyncio.run(show(layout, seconds, rounds or math.inf, as_json=as_json, browse=browse))
    except Stalled as error:
        sys.exit(f"cdlora: the demo's service stopped working: {error}")
    raise typer.Exit(code)


def _check(seconds: float | None, rounds: int | None, devices: int, seed: int, listen: str) -> None:
    if sys.platform == "win32":
        raise InputError("the demo needs the embedded Redis, which Windows lacks: run it under WSL")
    if seconds is not None and not seconds > 0:
        raise InputError(f"--seconds is {seconds:g}: use a number above 0, such as 20")
    if rounds is not None and rounds < 1:
        raise InputError(f"--rounds is {rounds}: use 1 or more")
    if not 1 <= devices <= MAX_DEVICES:
        raise InputError(f"--devices is {devices}: use 1 to {MAX_DEVICES}, or `cdlora compare` for more")
    if seed < 0:
        raise InputError(f"--seed is {seed}: use a whole number from 0 up")
    try:
        split_address(listen)
    except ValueError as error:
        raise InputError(f"--listen is {listen!r}: {error}") from None
