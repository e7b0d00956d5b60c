"""Edits to ChirpStack's records that can be taken back.

What we replace is kept in a tag on the same record, in the same write. So it is never out of step,
and an uninstall needs nothing but ChirpStack.
"""

from typing import Any

import msgspec

from ns_plugin.chirpstack.plugin import PLUGIN_ID
from ns_plugin.core.directive import VARIABLE
from ns_plugin.core.trial import DEFAULT_MODE_TAG, UNDO_TAG, tag_name

STOCK_ALGORITHM = "default"


def set_tag(record: Any, name: str, value: str | None) -> None:
    """Set the tag `name`, or with None remove it. Other spellings of it go."""
    undo = _read(record)
    spellings = [key for key in record.tags if tag_name(key) == name]
    for key, text in (dict.fromkeys(spellings) | {name: value}).items():
        undo.setdefault(key, record.tags.get(key))
        _put(record, key, text)
        if undo[key] == text:
            del undo[key]
    _put(record, UNDO_TAG, msgspec.json.encode(undo, order="sorted").decode() if undo else None)


def guard_profile(profile: Any) -> None:
    """See to it that selecting the plugin steers only those devices that a mode tag reaches."""
    set_tag(profile, DEFAULT_MODE_TAG, "observe")


def select_plugin(profile: Any) -> None:
    """Select the plugin. It only ever replaces the default algorithm, so no former value is kept."""
    if profile.adr_algorithm_id == STOCK_ALGORITHM:
        profile.adr_algorithm_id = PLUGIN_ID


def deselect_plugin(profile: Any) -> None:
    if profile.adr_algorithm_id == PLUGIN_ID:
        profile.adr_algorithm_id = STOCK_ALGORITHM


def restore(record: Any) -> None:
    """Put the tags back as they were before our first edit, and remove our variable."""
    for key, text in _read(record).items():
        _put(record, key, text)
    _put(record, UNDO_TAG, None)
    if hasattr(record, "variables"):
        record.variables.pop(VARIABLE, None)


def _read(record: Any) -> dict[str, str | None]:
    """Tag -> its former value, or None if there was none. A note that was garbled restores nothing."""
    try:
        undo = msgspec.json.decode(record.tags.get(UNDO_TAG, "{}"), type=dict[str, str | None])
    except (msgspec.DecodeError, RecursionError):
        return {}
    return {key: text for key, text in undo.items() if tag_name(key).startswith("cdlora.")}


def _put(record: Any, key: str, value: str | None) -> None:
    if value is None:
        record.tags.pop(key, None)
    else:
        record.tags[key] = value
