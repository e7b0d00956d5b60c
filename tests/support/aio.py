"""Coroutines as tests, with no pytest plugin."""

import asyncio
import functools
import time


def in_loop(test):
    """Run an `async def` test in an event loop of its own."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        return asyncio.run(test(*args, **kwargs))

    return run


async def until(condition, seconds=60, every=0.02):
    """The first true value of `condition()`, which may be a coroutine function."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := (await value if asyncio.iscoroutine(value) else value):
            return value
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition.__qualname__}"
        await asyncio.sleep(every)
