"""Plain names for fields whose stored names cannot change."""

from typing import TypeVar, cast

_T = TypeVar("_T")


class _Alias:
    """Replaces itself by the field's own slot, so that the second name is as quick as the first."""

    def __init__(self, field: str) -> None:
        self._field = field

    def __set_name__(self, owner: type, name: str) -> None:
        setattr(owner, name, getattr(owner, self._field))


def stored_as(field: str, kind: type[_T]) -> _T:
    """A class attribute of a `Struct` that reads and writes `field`."""
    return cast(_T, _Alias(field))
