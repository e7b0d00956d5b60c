"""Scenario files: the format, its limits, and the built-in ones."""

import difflib
import os
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from ns_plugin.core import REGIONS, Region, region_named
from ns_plugin.core.radio import RADIOS
from ns_plugin.errors import InputError
from ns_plugin.sim.recording_csv import read_recording
from ns_plugin.textfile import printable, read_toml
from ns_plugin.world.air import Physics, gateway_channels
from ns_plugin.world.recording import Recording

#: Uplinks times gateways: about twenty minutes of one core without a policy.
MAX_RECEPTIONS = 200_000_000
MAX_LINKS = 100_000
#: Beyond this the air is all collisions, whose cost grows with the square of the load.
MAX_UPLINKS_PER_S = 100
#: Each change and each step of drift works out every link again.
MAX_LINK_UPDATES = 100_000_000
#: Movement and slow fading advance in steps of this length, or of half the uplink interval if longer.
DRIFT_STEP_S = 900.0

PAPER_REGION = Region("paper", 14, 6, tuple(range(868_100_000, 869_600_000, 200_000)), min_channels=1)

Hours = Annotated[float, Meta(ge=0, le=100_000)]
Share = Annotated[float, Meta(ge=0, le=1)]
Index = Annotated[int, Meta(ge=0)]


class _Change(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    at_hours: Hours
    #: None lasts to the end of the run.
    for_hours: Annotated[float, Meta(gt=0, le=100_000)] | None = None


class Jam(_Change, frozen=True, kw_only=True, tag="jam"):
    """More noise on one channel at every gateway."""

    channel: Index
    noise_db: Annotated[float, Meta(ge=0, le=100)]


class Fade(_Change, frozen=True, kw_only=True, tag="fade"):
    """More loss on every link of a share of the devices."""

    loss_db: Annotated[float, Meta(ge=-100, le=100)]
    share: Share = 1.0


class Outage(_Change, frozen=True, kw_only=True, tag="outage"):
    gateway: Index = 0


class Scenario(Physics, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One network and its traffic. Build it with `load` or `vary`, which check it."""

    name: str = "scenario"
    region: str = "EU868"
    radio: str = ""
    devices: Annotated[int, Meta(ge=1, le=MAX_LINKS)]
    interval_s: Annotated[float, Meta(ge=1, le=1e7)]
    hours: Annotated[float, Meta(gt=0, le=100_000)]
    payload_bytes: Annotated[int, Meta(ge=1, le=242)]
    #: In a fixed plan, devices start on the whole band instead of the gateways' sub-band.
    all_channels: bool = False
    #: Bandits on devices learn each packet's fate at no cost, as in the paper.
    free_acks: bool = False
    flip_at_hours: Hours | None = None
    moving_share: Share = 0.0
    speed_m_per_hour: Annotated[float, Meta(ge=0, le=1e6)] = 100.0
    changes: Annotated[tuple[Jam | Fade | Outage, ...], Meta(max_length=1000)] = ()
    #: For the `recorded` model: its CSV file, and which of its channels to use (by default all).
    recording: str = ""
    channels_mhz: tuple[Annotated[float, Meta(ge=100, le=1000)], ...] = ()

    @property
    def recorded(self) -> Recording:
        return read_recording(Path(self.recording))

    @property
    def plan(self) -> Region:
        region = PAPER_REGION if self.model == "paper" else region_named(self.region)
        if region is None:
            raise InputError(f"region {self.region!r} is unknown: use one of {', '.join(REGIONS)}")
        return region

    @property
    def channels_hz(self) -> tuple[int, ...]:
        if self.model != "recorded":
            return gateway_channels(self.plan)
        return (
            tuple(sorted({round(mhz * 1e4) * 100 for mhz in self.channels_mhz})) or self.recorded.channels_hz
        )

    @property
    def drift_step_s(self) -> float:
        return max(DRIFT_STEP_S, self.interval_s / 2)

    @property
    def drift_steps(self) -> int:
        return int(self.hours * 3600 / self.drift_step_s) if self.moving_share or self.slow_fading_db else 0

    @property
    def uplinks(self) -> float:
        """About how many frames a run sends."""
        return self.devices * self.hours * 3600 / self.interval_s


def built_in() -> list[str]:
    files = (resources.files(__package__) / "scenarios").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def load(source: str | Path, **overrides: Any) -> Scenario:
    """The scenario in a file, or the built-in one of that name. Overrides of None are ignored."""
    path = Path(source)
    if str(source) in built_in() and not path.is_file():
        keys = tomllib.loads(
            (resources.files(__package__) / "scenarios" / f"{source}.toml").read_text("utf-8")
        )
    elif path.suffix or path.name != str(source) or os.path.exists(path):
        keys = read_toml(path)
        if isinstance(name := keys.get("recording"), str) and name:
            keys["recording"] = str(path.absolute().parent / os.path.expanduser(name))
            keys.setdefault("model", "recorded")
    else:
        raise InputError(
            f"{str(source)!r} is no file and no built-in scenario: use one of {', '.join(built_in())}"
        )
    return vary(_parse({"name": path.stem, **keys}, str(source)), **overrides)


def vary(scenario: Scenario, **overrides: Any) -> Scenario:
    """A checked copy with other values. Changes keep their place in a run of another length."""
    given = {key: value for key, value in overrides.items() if value is not None}
    varied = _parse(msgspec.to_builtins(scenario) | given, scenario.name)
    if "hours" in given:
        varied = _stretch(varied, varied.hours / scenario.hours)
    if problem := _recording_conflict(varied) or _conflict(varied) or _oversize(varied):
        raise InputError(f"{scenario.name}: {problem}")
    return varied


def _stretch(scenario: Scenario, factor: float) -> Scenario:
    replace = msgspec.structs.replace
    changes = tuple(
        replace(c, at_hours=c.at_hours * factor, for_hours=c.for_hours and c.for_hours * factor)
        for c in scenario.changes
    )
    flip = scenario.flip_at_hours
    return replace(scenario, changes=changes, flip_at_hours=flip and flip * factor)


def _parse(keys: dict[str, Any], source: str) -> Scenario:
    known = Scenario.__struct_fields__
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"{source}: unknown key {key!r}: {advice}")
    for key in ("model", "radio", "duty_cycle"):
        if isinstance(keys.get(key), str):
            keys[key] = keys[key].strip().lower()
    if isinstance(keys.get("name"), str):
        keys["name"] = printable(keys["name"])
    try:
        return msgspec.convert(keys, Scenario, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explain(str(error), keys)}") from None


def _explain(message: str, keys: dict[str, Any]) -> str:
    """msgspec's complaint, in the words of the file."""
    problem, _, where = message.replace("`", "").partition(" - at $.")
    problem = problem.replace("Object missing required field", "missing key")
    problem = problem.replace("Object contains unknown field", "unknown key")
    problem = re.sub(r", got \w+$", "", problem[0].lower() + problem[1:])
    for word, plain in (
        ("int", "a whole number"),
        ("float", "a number"),
        ("bool", "true or false"),
        ("str", "text"),
    ):
        problem = re.sub(rf"expected {word}\b( \| null)?", f"expected {plain}", problem)
    if where == "changes" and isinstance(keys[where], dict):
        problem = "begin each with [[changes]]"
    elif where == "model":
        problem = 'use "field", "paper" or "recorded"'
    elif where == "duty_cycle":
        problem = 'use "hourly" or "off-time"'
    elif where.endswith(".kind"):
        problem = 'use "jam", "fade" or "outage"'
    if where in keys:
        return f"{where} is {keys[where]!r:.60}: {problem}"
    return f"{where}: {problem}" if where else problem


def _recording_conflict(scenario: Scenario) -> str | None:
    if scenario.model != "recorded":
        unused = scenario.recording or scenario.channels_mhz
        return 'recording and channels_mhz need model = "recorded"' if unused else None
    if not scenario.recording:
        return 'the recorded model needs a CSV file, such as recording = "site.csv"'
    plain = Scenario(devices=1, interval_s=1, hours=1, payload_bytes=1)
    for key in (*Physics.__struct_fields__, "flip_at_hours", "moving_share", "all_channels"):
        if key not in ("model", "duty_cycle") and getattr(scenario, key) != getattr(plain, key):
            return f"{key} has no effect on a recording: remove it"
    if not all(isinstance(change, Outage) for change in scenario.changes):
        return "a recording cannot be jammed or faded: of the changes, only an outage applies"
    recording = scenario.recorded
    if absent := set(scenario.channels_hz) - set(recording.channels_hz):
        known = ", ".join(f"{hz / 1e6:g}" for hz in recording.channels_hz)
        return f"channels_mhz has {min(absent) / 1e6:g}, but the recording's channels are {known}"
    if gap := recording.missing(scenario.plan.sfs, scenario.channels_hz):
        return f"{gap}: record every SF of the region, or leave the channel out of channels_mhz"
    return None


def _conflict(scenario: Scenario) -> str | None:
    channels, limit = len(scenario.channels_hz), scenario.plan.payload_limits[0]
    if scenario.radio and scenario.radio not in RADIOS:
        return f"radio {scenario.radio!r} is unknown: use one of {', '.join(RADIOS)}"
    if scenario.model != "paper" and scenario.payload_bytes > limit:
        return f"payload_bytes is {scenario.payload_bytes}, but the region's slowest rate carries {limit}"
    if len(scenario.channel_loss_db) not in (0, channels):
        return f"channel_loss_db has {len(scenario.channel_loss_db)} values: give {channels}, one a channel"
    if scenario.flip_at_hours is not None and not scenario.channel_loss_db:
        return "flip_at_hours reverses channel_loss_db, which is missing"
    last = max([scenario.flip_at_hours or 0, *(change.at_hours for change in scenario.changes)])
    if last >= scenario.hours:
        return f"a change at {last:g} hours falls outside a run of {scenario.hours:g}: raise hours"
    for change in scenario.changes:
        if isinstance(change, Jam) and change.channel >= channels:
            return f"there is no channel {change.channel} to jam: use 0 to {channels - 1}"
        if isinstance(change, Outage) and change.gateway >= scenario.gateways:
            return f"there is no gateway {change.gateway} to take down: use 0 to {scenario.gateways - 1}"
    return None


def _oversize(scenario: Scenario) -> str | None:
    links = scenario.devices * scenario.gateways
    updates = links * (scenario.drift_steps + 2 * len(scenario.changes))
    for what, size, limit, remedy in (
        ("devices x gateways", links, MAX_LINKS, "use fewer of either"),
        ("uplinks a second", scenario.devices / scenario.interval_s, MAX_UPLINKS_PER_S, "raise interval_s"),
        (
            "uplinks x gateways",
            scenario.uplinks * scenario.gateways,
            MAX_RECEPTIONS,
            "lower hours or devices",
        ),
        ("link updates", updates, MAX_LINK_UPDATES, "lower hours or devices, or list fewer changes"),
    ):
        if size > limit:
            return f"too large, with {size:,.0f} {what} where the limit is {limit:,}: {remedy}"
    return None
