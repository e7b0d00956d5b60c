"""The demo from start to end."""

import asyncio
import json
import math
import signal
import time
from collections.abc import Callable

from rich.console import Console
from rich.live import Live

from ns_plugin.demo import scores, view
from ns_plugin.demo.stage import Layout, Stage, open_stage

REDRAW_S = 0.2


async def show(layout: Layout, seconds: float, rounds: float, *, as_json: bool) -> int:
    """Run until either limit, or a signal. Only the result goes to standard output. Returns the exit code."""
    caught: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, caught.append, number)
    screen = Console(stderr=True)
    async with open_stage(layout) as stage:
        screen.print(view.introduction(stage), view.addresses(stage), "", sep="\n")
        await _play(stage, screen, seconds, rounds, lambda: bool(caught))
        summary = await scores.summary(stage)
    if as_json:
        print(json.dumps(summary), flush=True)
    elif stage.rounds:
        Console().print(view.closing(stage))
    return 128 + caught[0] if caught else 0


async def _play(
    stage: Stage, screen: Console, seconds: float, rounds: float, interrupted: Callable[[], bool]
) -> None:
    began, drawn, done = time.monotonic(), -math.inf, 0.0
    animated = screen.is_terminal and not screen.is_dumb_terminal
    with Live(console=screen, auto_refresh=False, transient=True) as live:
        while done < 1 and not interrupted():
            await stage.round()
            now = time.monotonic()
            done = max((now - began) / seconds, stage.rounds / rounds)
            if animated and now - drawn >= REDRAW_S:
                live.update(view.live(stage, done, screen), refresh=True)
                drawn = now
