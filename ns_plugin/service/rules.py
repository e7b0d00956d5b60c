"""Which options apply to a device: the settings, its tags, its profile, and the pause switch."""

from functools import lru_cache
from typing import NamedTuple

from msgspec import structs

from ns_plugin.core.options import Mode, Options, apply_tags
from ns_plugin.core.sdk.standing import active_mode
from ns_plugin.store.codec import Record

NO_PLUGIN = (
    "tag cdlora.mode asks for steering, but the device profile's ADR algorithm is not cdlora: select it"
)


class Ruling(NamedTuple):
    options: Options
    #: A line for each thing that the operator should put right.
    problems: tuple[str, ...]

    @property
    def policy(self) -> str:
        """Who decides: stock ADR does for a device that is only observed."""
        return "stock" if self.options.mode is Mode.OBSERVE else self.options.policy


class Rules:
    def __init__(self, defaults: Options) -> None:
        self.defaults = defaults
        self.paused = False

    def of(self, record: Record) -> Ruling:
        return _ruling(self.defaults, record.origin.tags, record.uses_plugin, self.paused)

    def labels(self, record: Record, ruling: Ruling) -> tuple[str, str, str, str]:
        """The values of the labels that most metrics share."""
        mode = active_mode(record.device, ruling.options)
        return record.origin.application, record.region, mode, ruling.policy


@lru_cache(maxsize=4096)
def _ruling(defaults: Options, tags: tuple[tuple[str, str], ...], uses_plugin: bool, paused: bool) -> Ruling:
    options, problems = apply_tags(defaults if uses_plugin else _observing(defaults), dict(tags))
    if options.mode is not Mode.OBSERVE and not uses_plugin:
        problems.append(NO_PLUGIN)
    return Ruling(_observing(options) if problems or paused else options, tuple(problems))


def _observing(options: Options) -> Options:
    return structs.replace(options, mode=Mode.OBSERVE)
