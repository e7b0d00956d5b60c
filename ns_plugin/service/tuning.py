"""Settings of the interpreter that suit a process that does nothing but run the service."""

import gc


def calm_the_collector() -> None:
    """A batch makes some 50,000 short-lived objects and no cycles; the defaults would walk them often."""
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
