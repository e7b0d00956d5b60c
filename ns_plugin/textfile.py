"""Text files as people save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ns_plugin.errors import InputError

MAX_BYTES = 1 << 20
#: Controls, line separators, changes of writing direction, and surrogates, which no encoding takes.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_STRING = r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_STRING_OR_NO_BREAK = re.compile(_STRING + r"|\xa0")
_STRING_OR_COMMENT = re.compile(_STRING + r"|(?<!\S)#.*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding of a text that begins with `head`, from its byte-order mark or its zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[:4].count(0) == 3 and (head[0] or head[3:4].strip(b"\0")):
        return "utf-32-le" if head[0] else "utf-32-be"
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def printable(text: str) -> str:
    """Someone else's text, without the characters that a terminal would obey."""
    return _UNPRINTABLE.sub(" ", text)


def read_text(path: Path) -> str:
    """A small file's text, with plain line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB: is it the right file?")
    encoding = detect_encoding(raw)
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), 1):
        # A comment in a legacy code page is harmless; a value would be a guess.
        if "\ufffd" in line and "\ufffd" in _STRING_OR_COMMENT.sub(r"\1", line):
            raise InputError(
                f"{path}, line {number}, is not {encoding.removesuffix('-sig')}: save it as UTF-8"
            )
    return text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # Text pasted from a web page has no-break spaces.
            return tomllib.loads(_STRING_OR_NO_BREAK.sub(lambda match: match[1] or " ", text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except ValueError:
        raise InputError(f"{path} has a number that is too long: is it the right file?") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply: is it the right file?") from None
