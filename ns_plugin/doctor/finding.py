"""The result of one check."""

from typing import Literal

from msgspec import Struct


class Finding(Struct):
    check: str
    #: `fail` keeps cdlora from working, `warn` is worth putting right, `unknown` could not be checked.
    result: Literal["ok", "warn", "fail", "unknown"]
    detail: str
    fix: str = ""


def from_line(check: str, line: str) -> Finding:
    """A failure from one of our error lines, which give the cause, a colon, and the fix."""
    cause, _, fix = line.partition(": ")
    return Finding(check, "fail", cause, fix)
