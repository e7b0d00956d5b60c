"""Settings of the interpreter that suit a process that does nothing but run the service."""

import gc


def calm_the_collector() -> None:
    """Make garbage collection rarer: a batch makes some 50,000 short-lived objects, and no cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
