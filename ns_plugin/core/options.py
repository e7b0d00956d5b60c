"""What the operator has asked for: defaults for the fleet, overridden by `cdlora.*` tags."""

import re
from collections.abc import Callable, Collection, Mapping
from enum import StrEnum
from typing import Any

from msgspec import Struct, structs

from node_sdk.frames import DEFAULT_PORT
from ns_plugin.core.radio import RADIOS

TAG_PREFIX = "cdlora."
POLICIES = ("bayes", "cucb")
MAX_MARGIN_DB = 40
_ON, _OFF = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


class Mode(StrEnum):
    OBSERVE = "observe"
    CENTRALIZED = "centralized"
    HYBRID = "hybrid"
    DISTRIBUTED = "distributed"

    @property
    def on_device(self) -> bool:
        """Whether the device does the learning, for which it needs the SDK."""
        return self is Mode.HYBRID or self is Mode.DISTRIBUTED


class Options(Struct, frozen=True, kw_only=True, cache_hash=True):
    """Everything that one device's steering depends on, apart from its own history."""

    mode: Mode = Mode.CENTRALIZED
    policy: str = "bayes"
    target_pdr: float = 0.96
    min_dr: int = 0
    max_dr: int = 15
    max_nb_trans: int = 3
    #: The least dB between the link's mean SNR and the demodulation floor of its rate; 0 asks for none.
    margin_db: float = 0.0
    #: The most that the radio may draw from the battery, whatever the target; 0 is no limit.
    battery_mah_per_year: float = 0.0
    #: A name in `RADIOS`, or empty for the region's usual radio.
    radio: str = ""
    #: The device's downlink budget: commands per 100 uplinks, and how many may be saved up.
    commands_per_100: float = 4.0
    command_burst: float = 6.0
    #: The gateway's: the share of its time that our commands may fill.
    gateway_duty: float = 0.05
    #: Frame counters for which the plugin keeps stock ADR away without word from the service.
    lease_frames: int = 128
    excluded_gateways: frozenset[str] = frozenset()
    #: CAASI: channels per device, and whether to rank them by `delivery` or as the `paper` does.
    channel_group: int = 3
    channel_ranking: str = "delivery"
    #: The FPort on which devices that run the SDK speak to us.
    control_port: int = DEFAULT_PORT
    #: Give it metrics of its own, however well it does.
    watch: bool = False
    #: Refusals in a row after which ChirpStack still sends LinkADRReq: its own setting of this name.
    max_mac_command_error_count: int = 1
    #: Write to the device although that zeroes ChirpStack's TS004 (firmware update) session counters.
    allow_ts004_reset: bool = False
    #: Set by the service: the device is only observed because a write would zero those counters.
    protects_ts004: bool = False


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in names:
            raise ValueError(text)
        return text

    return parse


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not low <= (value := int(text.removeprefix("dr"))) <= high:
            raise ValueError(text)
        return value

    return parse


def _ratio(text: str) -> float:
    number = float(text.removesuffix("%").replace(",", "."))
    value = number / 100 if text.endswith("%") else number
    if not 0 < value < 1:
        raise ValueError(text)
    return value


def _amount(unit: str, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        number = text.removesuffix(unit).strip()
        # 1,200 and 1.200 are each a thousand times more in one country than in another.
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
            raise ValueError(text)
        if not 0 <= (value := float(number.replace(",", "."))) <= most:
            raise ValueError(text)
        return value

    return parse


def _switch(text: str) -> bool:
    return _one_of(_ON + _OFF)(text) in _ON


#: Tag name -> its parser, and the advice given when the parser refuses.
_TAGS: dict[str, tuple[Callable[[str], Any], str]] = {
    "mode": (Mode, "one of " + ", ".join(Mode)),
    "policy": (_one_of(POLICIES), "one of " + ", ".join(POLICIES)),
    "target_pdr": (_ratio, "a ratio between 0 and 1, such as 0.95"),
    "min_dr": (_whole(0, 15), "a data rate from 0 to 15"),
    "max_dr": (_whole(0, 15), "a data rate from 0 to 15"),
    "max_nb_trans": (_whole(1, 15), "a number from 1 to 15"),
    "margin_db": (_amount("db", MAX_MARGIN_DB), f"a number of dB from 0 to {MAX_MARGIN_DB}, such as 15"),
    "battery_mah_per_year": (_amount("mah", 1e6), "a number of mAh with no thousands separator, such as 150"),
    "radio": (_one_of(RADIOS), "one of " + ", ".join(RADIOS)),
    "watch": (_switch, "true or false"),
    "allow_ts004_reset": (_switch, "true or false"),
}


def is_ours(tag: str) -> bool:
    return tag.lstrip().lower().startswith(TAG_PREFIX)


def apply_tags(defaults: Options, tags: Mapping[str, str]) -> tuple[Options, list[str]]:
    """The options that `tags` ask for, and a line for each wrong tag.

    A wrong tag may have been meant as a limit, so a device that has one is only observed.
    """
    changes: dict[str, Any] = {}
    problems = []
    for key, text in sorted(tags.items()):
        if not is_ours(key):
            continue
        name = key.strip().lower().removeprefix(TAG_PREFIX).replace("-", "_")
        if name not in _TAGS:
            problems.append(f"tag {key!r} is unknown: use one of {', '.join(TAG_PREFIX + t for t in _TAGS)}")
            continue
        parse, advice = _TAGS[name]
        try:
            changes[name] = parse(text.strip().lower())
        except ValueError:
            problems.append(f"tag {key!r} is {text!r}: set it to {advice}")
    options = structs.replace(defaults, **changes)
    if options.min_dr > options.max_dr:
        problems.append(
            f"cdlora.min_dr ({options.min_dr}) is above cdlora.max_dr ({options.max_dr}): lower it"
        )
    return (structs.replace(options, mode=Mode.OBSERVE) if problems else options), problems
