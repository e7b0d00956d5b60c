"""Which options apply to a device: the settings, its tags, its profile, and the pause switch."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from msgspec import structs

from ns_plugin.core import REGIONS, Mode, Options, Region, active_mode, apply_tags
from ns_plugin.core.trial import MODE_TAG
from ns_plugin.store.codec import Record

NO_PLUGIN = (
    "tag cdlora.mode asks for steering, but the device profile's ADR algorithm is not cdlora: select it"
)
_OBSERVE = Mode.OBSERVE  # Python 3.11 is slow to look a member up.


class Ruling(NamedTuple):
    """The options in force for one device."""

    options: Options
    #: A line for each thing that the operator should put right.
    problems: tuple[str, ...]

    @property
    def policy(self) -> str:
        """Who decides: stock ADR does for a device that is only observed."""
        return "stock" if self.options.mode is _OBSERVE else self.options.policy


class Rules:
    def __init__(self, defaults: Options, regions: Mapping[str, Region] = REGIONS) -> None:
        self.defaults = defaults
        #: By name, with only the settings that this ChirpStack would send.
        self.regions = regions
        self.paused = False

    def of(self, record: Record) -> Ruling:
        return _ruling(
            self.defaults,
            record.origin.tags,
            record.uses_plugin,
            self.paused,
            record.has_ts004_v2,
            record.skips_f_cnt_check,
        )

    def labels(self, record: Record, ruling: Ruling) -> tuple[str, str, str, str]:
        """The values of the labels that most metrics share."""
        mode = active_mode(record.device, ruling.options)
        return record.origin.application, record.region, mode, ruling.policy


def trial_labels(record: Record) -> tuple[str, ...]:
    """The values of the counters' `TRIAL` labels, or none for a device that is in no trial.

    As in `cdlora trial`, a device counts from the uplink after its first in the trial.
    """
    score, origin = record.score, record.origin
    if score is None or score.ended or score.trial != origin.trial:
        return ()
    return origin.trial, "control" if (MODE_TAG, Mode.OBSERVE) in origin.tags else "steered"


@lru_cache(maxsize=4096)
def _ruling(
    defaults: Options,
    tags: tuple[tuple[str, str], ...],
    uses_plugin: bool,
    paused: bool,
    has_ts004_v2: bool,
    skips_f_cnt_check: bool,
) -> Ruling:
    if skips_f_cnt_check:  # The application would get each copy as an uplink. A tag may still ask for them.
        defaults = structs.replace(defaults, max_nb_trans=1)
    options, problems = apply_tags(defaults if uses_plugin else _observing(defaults), dict(tags))
    if options.mode is not Mode.OBSERVE and not uses_plugin:
        problems.append(NO_PLUGIN)
    if problems or paused:
        options = _observing(options)
    elif has_ts004_v2 and not options.allow_ts004_reset and options.mode is not Mode.OBSERVE:
        options = structs.replace(_observing(options), protects_ts004=True)
    return Ruling(options, tuple(problems))


def _observing(options: Options) -> Options:
    return structs.replace(options, mode=Mode.OBSERVE)
