"""Steering a stable share of devices, and keeping each one's score against the rest.

The tag `cdlora.mode = centralized 20%` gives that mode to a fifth of the devices that it reaches, and
`observe` to the others. Chance decides, by DevEUI alone, so a larger share includes every smaller one.
"""

import hashlib
import re
from functools import lru_cache

from msgspec import Struct

from ns_plugin.core.arms import Arms
from ns_plugin.core.options import Mode
from ns_plugin.core.outcome import Outcome

MODE_TAG = "cdlora.mode"
#: The mode of devices that no `MODE_TAG` reaches. On a profile, it yields to an application's mode.
DEFAULT_MODE_TAG = "cdlora.default_mode"
#: What `cdlora uninstall` is to put back.
UNDO_TAG = "cdlora.undo"

Tags = tuple[tuple[str, str], ...]


def tag_name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def lot(dev_eui: str) -> float:
    """From 0 to 100: the share beyond which this device is steered. Changing this reshuffles live trials."""
    return int.from_bytes(hashlib.sha256(dev_eui.encode()).digest()[:4]) * 100 / 2**32


def label(mode: str, percent: float) -> str:
    return f"{mode} {percent:g}%"


def is_steered(dev_eui: str, trial: str) -> bool:
    return lot(dev_eui) < float(trial.partition(" ")[2][:-1])


def resolve(dev_eui: str, tags: Tags) -> tuple[Tags, str]:
    """Our `tags` with this device's own plain mode, and the `label` of its trial, if it is in one."""
    steered, control, trial = _split(tags)
    return (control if trial and not is_steered(dev_eui, trial) else steered), trial


@lru_cache(maxsize=4096)
def _split(tags: Tags) -> tuple[Tags, Tags, str]:
    named = {tag_name(key): value for key, value in tags}
    named.pop(UNDO_TAG, None)
    if (default := named.pop(DEFAULT_MODE_TAG, None)) is not None:
        named.setdefault(MODE_TAG, default)
    trial = ""
    match = re.fullmatch(r"\s*([a-z]+)\s*(\d{1,3}(?:[.,]\d+)?)\s*%\s*", named.get(MODE_TAG, "").lower())
    if match and (percent := float(match[2].replace(",", "."))) <= 100:
        named[MODE_TAG] = match[1]
        if percent < 100 and match[1] in set(Mode) - {Mode.OBSERVE}:
            trial = label(match[1], percent)
    return tuple(named.items()), tuple((named | {MODE_TAG: Mode.OBSERVE.value}).items()), trial


class Score(Struct, array_like=True):
    """What a device has sent since its first uplink in a trial."""

    trial: str
    since: float
    #: Frames received and lost, bits and battery mJ before it was ever in a trial.
    before: tuple[int, int, int, float]
    until: float = 0.0
    ended: bool = False
    received: int = 0
    lost: int = 0
    bits: int = 0
    battery_mj: float = 0.0
    #: The part of that energy which it may not have spent, because its power was assumed to be full.
    doubt_mj: float = 0.0


def keep_score(score: Score | None, trial: str, arms: Arms | None, outcome: Outcome) -> Score | None:
    """The device's score after one more event. `trial` is what its latest tags `resolve` to."""
    if score is not None and score.trial != trial:
        score.ended = True
    if not trial or arms is None:
        return score
    device = arms.device
    if score is None or score.ended:
        if not outcome.received:
            return score
        # This uplink, and any gap before it, were sent before the trial could have an effect.
        totals = device.totals
        before = score.before if score else (totals.received, totals.lost, totals.bits, totals.battery_mj)
        return Score(trial, device.time, before, device.time)
    score.until = device.time
    score.received += outcome.received
    score.lost += outcome.lost
    score.bits += outcome.bits
    score.battery_mj += outcome.battery_mj
    setting = device.session.setting
    # Stock ADR lowers power only at the fastest rate, and may have done so before we were watching.
    if not device.session.certain and setting.dr == arms.region.max_dr:
        least = arms.energy_mj(setting._replace(power=arms.powers[-1]))
        score.doubt_mj += outcome.battery_mj * max(0.0, 1 - least / arms.energy_mj(setting))
    return score
