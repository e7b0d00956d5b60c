"""Our tags in any spelling: `Cdlora.mode` on a device overrides `cdlora.mode` on its application."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ns_plugin.core.options import is_ours
from ns_plugin.core.trial import Tags, tag_name


def ours(tags: Mapping[str, str]) -> Tags:
    """The `cdlora.*` tags among `tags`, as they are spelt."""
    return tuple(sorted([(key, tags[key]) for key in tags if is_ours(key)]))


@lru_cache(maxsize=4096)
def unify(tags: Tags) -> tuple[Tags, bool]:
    """One tag for each name, and whether any two spellings disagreed.

    Their values are then joined by "and", which no tag accepts, so the operator is told.
    """
    values: dict[str, dict[str, str]] = defaultdict(dict)
    for key, text in tags:
        values[tag_name(key)][text.strip().lower()] = text
    unified = tuple((name, " and ".join(texts.values())) for name, texts in sorted(values.items()))
    return unified, any(len(texts) > 1 for texts in values.values())


def merge(levels: Iterable[Mapping[str, str]]) -> Tags:
    """Our tags of an application, a profile and a device, in that order: the last to set one wins."""
    return tuple(sorted({name: text for tags in levels for name, text in unify(ours(tags))[0]}.items()))
