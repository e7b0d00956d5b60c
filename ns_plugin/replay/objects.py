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
#: The two-byte letters of Shift JIS, and of GBK and Big5. The second byte may be that of a backslash.
_TWO_BYTE_LETTERS = (re.compile(rb"[\x81-\x9f\xe0-\xfc][\x40-\xfc]"), re.compile(rb"[\x81-\xfe][\x40-\xfe]"))
_BACKSLASH_AFTER_LETTER = re.compile(r"[^\x00-\x7f]\\")
#: The start of an object whose first list is one of objects, such as `{"totalCount": 9, "result": [`.
_LIST_WRAPPER = re.compile(r"\{[^{}\[]{0,4096}\[(?=\s*\{)")
_decode = json.JSONDecoder().raw_decode

_BROKEN = "not JSON, or cut short"
_TOO_LARGE = (
    f"an object is over the limit of {MAX_CHARACTERS:,} characters: "
    "if it wraps a list of events, unwrap it, as with `jq -c '.events[]'`"
)
_TOO_DEEP = f"JSON is nested more than {MAX_DEPTH} deep: is this a log of uplinks?"
_NO_JSON = f"no JSON object in {MAX_CHARACTERS:,} characters: is this a log of uplinks?"


class Found(NamedTuple):
    line: int
    #: None for a broken object, or a line that holds none.
    value: dict[str, Any] | None
    #: It opens an unindented line, apart from a prefix, so it is no part of an earlier object.
    fresh: bool
    #: The text before it on its line, such as a topic and a time.
    prefix: str = ""
    #: What is wrong with it, if it has no value.
    fault: str = ""


class _Refused(Exception):
    """The text is beyond a limit."""


def objects(pieces: Iterable[str], name: str) -> Iterator[Found]:
    """Every object and every stretch of other text, in order, holding little more than the limit."""
    text, at, line, fresh, more = "", 0, 1, True, iter(pieces)
    idle, ended, in_wrapper = 0, False, False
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
            before, start = start, _skip(_TEXT, text, start)
            if idle + start - at > MAX_CHARACTERS:
                raise _Refused(_NO_JSON)
            value, end = _object(text, start) if text.startswith("{", start) else (None, start)
        except _Refused as refusal:
            wrapper = _LIST_WRAPPER.match(text, start) if str(refusal) == _TOO_LARGE else None
            if wrapper is None or in_wrapper:
                raise InputError(f"{name}, line {line}: {refusal}") from None
            # A list of events may be any length, so it is read from inside its wrapper.
            line += wrapper[0].count("\n")
            at, in_wrapper = wrapper.end(), True
            continue
        if in_wrapper and value is None and text[before:start].rstrip().endswith("}"):
            in_wrapper = False
        else:
            yield Found(line, value, fresh, text[before:start], _BROKEN if value is None else "")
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
            value, length = decode_leniently(part)
        except RecursionError:
            raise _Refused(_TOO_DEEP) from None
        except json.JSONDecodeError as error:
            ran_out = error.pos > size - 16 or error.msg.startswith("Unterminated")
            if ran_out and start + size < len(text):
                if size == MAX_CHARACTERS:
                    raise _Refused(_TOO_LARGE) from None
                size = min(4 * size, MAX_CHARACTERS)
                continue
            # The search restarts inside each unclosed brace, so deep nesting would make it slow.
            closed = part.count("}", 0, error.pos) + part.count("]", 0, error.pos)
            if _opened(part, error.pos) - closed > MAX_DEPTH:
                raise _Refused(_TOO_DEEP) from None
            return None, start + 1
        except ValueError:  # A number of thousands of digits.
            return None, start + 1
        if _opened(part, length) > MAX_DEPTH and _too_deep(value):
            raise _Refused(_TOO_DEEP)
        return value, start + length


def decode_leniently(part: str) -> tuple[Any, int]:
    """The JSON value that `part` begins with, and its length, even if its names are in a legacy code page."""
    try:
        return _decode(part)
    except json.JSONDecodeError as error:
        if not _BACKSLASH_AFTER_LETTER.search(part):
            raise
        errors = [error]
    raw = part.encode(errors="surrogateescape")
    for letters in _TWO_BYTE_LETTERS:
        mended = letters.sub(lambda letter: letter[0].replace(b"\\", b"\xff"), raw)
        try:
            return _decode(mended.decode(errors="surrogateescape"))
        except json.JSONDecodeError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.pos)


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
