"""The JSON objects in a text, however they are laid out and whatever stands between them.

One rule covers JSON lines, arrays, pretty-printing and topics before each object: find the next `{`
and decode from there. After a broken object the search goes on from just inside it, so that a cut
never costs the object that follows.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ns_plugin.errors import InputError

#: The most characters in one object, and between two.
MAX_CHARACTERS = 1 << 20
MAX_DEPTH = 100
#: Most events fit in this many characters. Decoding a short slice keeps a failure cheap.
_FIRST_TRY = 8192
_SEPARATORS = re.compile(r"[\s,\[\]\x00\ufeff]*")
_TEXT = re.compile(r"[^{\n]*")
#: In Shift JIS or GBK read as UTF-8, a letter's second byte may look like the start of an escape.
_HALF_LETTER = "\ufffd\\"
_decode = json.JSONDecoder().raw_decode

_TOO_LARGE = (
    f"an object is over the limit of {MAX_CHARACTERS:,} characters: "
    "if it wraps a list of events, unwrap it, as with `jq -c '.events[]'`"
)
_TOO_DEEP = f"JSON is nested more than {MAX_DEPTH} deep: is this a log of ChirpStack events?"
_NO_JSON = f"no JSON object in {MAX_CHARACTERS:,} characters: is this a log of ChirpStack events?"


class Found(NamedTuple):
    line: int
    #: None for a broken object, or a line that holds none.
    value: dict[str, Any] | None
    #: It opens an unindented line, apart from a prefix, so it is no part of an earlier object.
    fresh: bool


class _Refused(Exception):
    pass


def objects(pieces: Iterable[str], name: str) -> Iterator[Found]:
    """Every object and every stretch of other text, in order, holding little more than the limit."""
    text, at, line, fresh, more = "", 0, 1, True, iter(pieces)
    idle, ended = 0, False
    while True:
        if not ended and len(text) - at <= MAX_CHARACTERS:
            text, ended = _fill(text[at:], more)
            at = 0
        start = _skip(_SEPARATORS, text, at)
        line += (newlines := text.count("\n", at, start))
        if newlines:
            fresh = text[start - 1] == "\n" and text[start : start + 1] != "}"
        try:
            if text.count("[", at, start) - text.count("]", at, start) > MAX_DEPTH:
                raise _Refused(_TOO_DEEP)
            if start == len(text) and ended:
                return
            start = _skip(_TEXT, text, start)
            if idle + start - at > MAX_CHARACTERS:
                raise _Refused(_NO_JSON)
            value, end = _object(text, start) if text.startswith("{", start) else (None, start)
        except _Refused as refusal:
            raise InputError(f"{name}, line {line}: {refusal}") from None
        yield Found(line, value, fresh)
        line += text.count("\n", start, end)
        idle = idle + end - at if value is None else 0
        at, fresh = end, False


def _fill(rest: str, more: Iterator[str]) -> tuple[str, bool]:
    """`rest` and what follows it, and whether that is all."""
    parts, size = [rest], len(rest)
    for piece in more:
        parts.append(piece)
        if (size := size + len(piece)) > 2 * MAX_CHARACTERS:
            return "".join(parts), False
    return "".join(parts), True


def _skip(pattern: re.Pattern[str], text: str, at: int) -> int:
    match = pattern.match(text, at)
    return match.end() if match else at


def _object(text: str, start: int) -> tuple[dict[str, Any] | None, int]:
    """The object at `start` and its end, or None and the place from which to search on."""
    size = _FIRST_TRY
    while True:
        part = text[start : start + size]
        try:
            value, length = _decode_leniently(part)
        except RecursionError:
            raise _Refused(_TOO_DEEP) from None
        except json.JSONDecodeError as error:
            ran_out = error.pos > size - 16 or error.msg.startswith("Unterminated")
            if ran_out and start + size < len(text):
                if size == MAX_CHARACTERS:
                    raise _Refused(_TOO_LARGE) from None
                size = min(4 * size, MAX_CHARACTERS)
                continue
            # Each open level will be searched again, so their number bounds the work.
            closed = part.count("}", 0, error.pos) + part.count("]", 0, error.pos)
            if _opened(part, error.pos) - closed > MAX_DEPTH:
                raise _Refused(_TOO_DEEP) from None
            return None, start + 1
        except ValueError:  # A number of thousands of digits.
            return None, start + 1
        if _opened(part, length) > MAX_DEPTH and _too_deep(value):
            raise _Refused(_TOO_DEEP)
        return value, start + length


def _decode_leniently(part: str) -> tuple[Any, int]:
    try:
        return _decode(part)
    except json.JSONDecodeError:
        if _HALF_LETTER not in part:
            raise
    return _decode(part.replace(_HALF_LETTER, "\ufffd\ufffd"))


def _opened(text: str, end: int) -> int:
    return text.count("{", 0, end) + text.count("[", 0, end)


def _too_deep(value: dict[str, Any]) -> bool:
    level: list[Any] = [value]
    for _ in range(MAX_DEPTH):
        members = (each.values() if isinstance(each, dict) else each for each in level)
        level = [member for each in members for member in each if isinstance(member, dict | list)]
        if not level:
            return False
    return True
