"""Plain names for fields whose stored names cannot change."""

from operator import attrgetter
from typing import TypeVar, cast

_T = TypeVar("_T")


def stored_as(field: str, kind: type[_T]) -> _T:
    """A class attribute that reads and writes `field`."""
    return cast(_T, property(attrgetter(field), lambda self, value: setattr(self, field, value)))
