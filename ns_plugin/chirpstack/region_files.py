"""ChirpStack's region configurations, as its folder of TOML files gives them.

The API shows them only to a signed-in user, and never to a key.
"""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct, field

from ns_plugin.core import Region, region_named
from ns_plugin.errors import InputError
from ns_plugin.textfile import MAX_BYTES, detect_encoding

BOM = "\ufeff"
#: ChirpStack puts environment variables into the text before it parses it, so one may stand for any value.
#: This matches strings and comments, to pass over them; and as its group, a bare value with a variable.
_TOKEN = re.compile(
    r'''"""(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*'''
    r"|(?<![\w$.+-])([\w.+-]*\$[\w$.+-]+)"
)
_QUOTED_VARIABLE = re.compile(r"'unquoted:([\w$.+-]+)'")
#: An inline table that spans lines or ends in a comma: TOML 1.1, which ChirpStack 4.20 reads and tomllib not.
_TOML_1_1 = re.compile(r"(?m)\{[^{}\n]*$|,[ \t]*\}")
#: The 500 kHz channels that follow the 64 of US915 and AU915.
_WIDE_CHANNELS = 8


class ExtraChannel(Struct):
    frequency: int = 0
    min_dr: int = 0
    data_rates: list[int] = []

    @property
    def hopped_hz(self) -> int:
        """0 for a channel that carries no 125 kHz LoRa."""
        return self.frequency if min(self.data_rates, default=self.min_dr) <= 5 else 0


class _NetworkTable(Struct):
    enabled_uplink_channels: list[int] = []
    extra_channels: list[ExtraChannel] = []


class MqttTable(Struct):
    server: str = "tcp://127.0.0.1:1883"
    topic_prefix: str = ""
    event_topic: str = ""
    share_name: str = "chirpstack"
    client_id: str = ""


class _BackendTable(Struct):
    mqtt: MqttTable = field(default_factory=MqttTable)


class _GatewayTable(Struct):
    backend: _BackendTable = field(default_factory=_BackendTable)


class RegionTable(Struct):
    """The parts of a `[[regions]]` block that we read."""

    id: str = ""
    common_name: str = "EU868"
    gateway: _GatewayTable = field(default_factory=_GatewayTable)
    network: _NetworkTable = field(default_factory=_NetworkTable)

    @property
    def region(self) -> Region | None:
        return region_named(self.common_name)

    def channels_hz(self, region: Region) -> list[int]:
        """The frequency at each index, on or off; 0 for one that devices do not hop over."""
        wide = [0] * _WIDE_CHANNELS if len(region.default_channels_hz) == 64 else []
        return [*region.default_channels_hz, *wide, *(each.hopped_hz for each in self.network.extra_channels)]

    def enabled(self, region: Region) -> list[int]:
        return self.network.enabled_uplink_channels or list(range(len(self.channels_hz(region))))

    def enabled_hz(self, region: Region) -> set[int]:
        enabled = self.enabled(region)
        return {hz for index, hz in enumerate(self.channels_hz(region)) if hz and index in enabled}

    def fault(self) -> str:
        """Why ChirpStack would not start with these channels, or empty."""
        if (region := self.region) is None:
            return ""
        if region.fixed_plan and self.network.extra_channels:
            return f"{region.name} has no extra_channels"
        count = len(self.channels_hz(region))
        wrong = [index for index in self.network.enabled_uplink_channels if not 0 <= index < count]
        return f"enabled_uplink_channels has {wrong[0]}, and the last channel is {count - 1}" if wrong else ""


class _Network(Struct):
    enabled_regions: list[str] | str = []


class _File(Struct):
    network: _Network = field(default_factory=_Network)
    regions: list[RegionTable] = []


class RegionBlock(NamedTuple):
    path: Path
    #: Its place among the blocks of that file.
    place: int
    table: RegionTable


@contextlib.contextmanager
def file_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot use {error.filename or folder} ({error.strerror}): check the path, or use sudo"
        ) from None


def toml_files(folder: Path) -> list[Path]:
    if folder.is_file():
        raise InputError(f"{folder} is a file: give the folder of chirpstack.toml")
    with file_errors(folder):
        return sorted(path for path in folder.iterdir() if path.suffix == ".toml")


def read_source(path: Path) -> str:
    """The text exactly as it is, with its line ends and any byte-order mark."""
    with file_errors(path), path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB: is this ChirpStack's folder?")
    with contextlib.suppress(UnicodeDecodeError):
        if detect_encoding(raw) == "utf-8-sig":
            return raw.decode()
    raise InputError(f"{path} is not UTF-8, so ChirpStack would not load it: save it as UTF-8")


def as_toml(text: str) -> str:
    """The text with its bare variables in quotes, which `from_toml` takes off again."""
    return _TOKEN.sub(
        lambda token: f"'unquoted:{token[1]}'" if token[1] else token[0], text.removeprefix(BOM)
    )


def from_toml(text: str) -> str:
    return _QUOTED_VARIABLE.sub(r"\1", text)


def parse(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(as_toml(text))
    except (ValueError, RecursionError) as error:
        if _TOML_1_1.search(text):
            import tomlkit

            with contextlib.suppress(tomlkit.exceptions.TOMLKitError, RecursionError):
                return tomlkit.parse(as_toml(text)).unwrap()
        raise InputError(f"{path} is not valid TOML ({error}), so ChirpStack would not load it") from None


def _tables(path: Path, text: str) -> _File:
    try:
        return msgspec.convert(parse(path, text), _File)
    except msgspec.ValidationError as error:
        raise InputError(f"cannot use {path} ({str(error).replace('`', '')}): write that value out") from None


def regions_in(path: Path, text: str) -> list[RegionTable]:
    return _tables(path, text).regions


def read_regions(folder: Path) -> list[RegionBlock]:
    """The blocks that `enabled_regions` names; all of them, if that list is missing or holds a variable."""
    files = {path: _tables(path, read_source(path)) for path in toml_files(folder)}
    lists = [file.network.enabled_regions for file in files.values() if file.network.enabled_regions]
    blocks = [RegionBlock(path, *each) for path, file in files.items() for each in enumerate(file.regions)]
    if not blocks:
        raise InputError(
            f"no TOML file in {folder} has a [[regions]] block: give the folder of chirpstack.toml"
        )
    if not lists or "$" in "".join(lists[0]):
        return blocks
    return [block for block in blocks if block.table.id in lists[0]]
