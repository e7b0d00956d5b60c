"""The demo from start to end."""

import asyncio
import json
import math
import signal
import threading
import time
import webbrowser
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ns_plugin.demo import scores, view
from ns_plugin.demo.stage import Layout, Stage, open_stage

REDRAW_S = 0.2
#: The rest between two rounds once the comparison is over, so that the console can be read.
LINGER_S = 1.0


async def show(layout: Layout, seconds: float, rounds: float, *, as_json: bool, browse: bool = False) -> int:
    """Run until either limit, or a signal. Only the result goes to standard output. Returns the exit code.

    With `browse`, open the console in a browser, and go on slowly after the result until a signal.
    """
    caught: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, caught.append, number)
    screen = Console(stderr=True)
    async with open_stage(layout) as stage:
        url = view.console_url(stage)
        screen.print(Text(f"Console: {url}", "bold"), soft_wrap=True)
        screen.print(view.introduction(stage), view.addresses(stage), "", sep="\n")
        if browse:  # A browser's command may not return until its window is closed.
            threading.Thread(target=_browse, args=(url, screen), daemon=True).start()
        await _play(stage, screen, seconds, rounds, lambda: bool(caught))
        if as_json:
            print(json.dumps(await scores.summary(stage)), flush=True)
        elif stage.rounds:
            Console().print(view.closing(stage))
        if browse and not caught:
            screen.print(Text(f"\nStill running at {url} until Ctrl-C."), soft_wrap=True)
            while not caught:
                await stage.round()
                await asyncio.sleep(LINGER_S)
    return 128 + caught[0] if caught else 0


def _browse(url: str, screen: Console) -> None:
    if not webbrowser.open(url):
        screen.print(Text(f"No browser was found: open {url} yourself."), soft_wrap=True)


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
