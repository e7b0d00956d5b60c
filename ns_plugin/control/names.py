"""Identifiers as people type and paste them."""

import re
import unicodedata

from ns_plugin.errors import InputError


class NotFound(InputError):
    """The operator named something that does not exist."""


def bare_hex(text: str) -> str:
    """Lower case, less separators, the braces and 0x of a C array, and The Things Stack's `eui-`."""
    plain = unicodedata.normalize("NFKC", text).strip().lower().removeprefix("eui-")
    return re.sub(r"\b0x|[\s:.,_{}\[\]\u2010-\u2015\u200b\ufeff-]", "", plain)


def is_eui(text: str) -> bool:
    return re.fullmatch("[0-9a-f]{16}", bare_hex(text)) is not None


def parse_eui(text: str, what: str = "DevEUI") -> str:
    if not is_eui(text):
        raise InputError(f"{text[:60]!r} is not a {what}: give 16 hex digits, such as 70b3d57ed0001234")
    return bare_hex(text)


def parse_gateway(text: str) -> str:
    return parse_eui(text, "gateway id")


def is_called(wanted: str, key: str, name: str) -> bool:
    """Whether `wanted` is this id or this name, in any case."""
    return _folded(wanted) in (key, _folded(name))


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()
