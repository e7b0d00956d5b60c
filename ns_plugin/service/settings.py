"""The service's settings. Flags win over `CDLORA_*` variables, and those over the TOML file."""

import contextlib
import difflib
import ipaddress
import os
import re
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from ns_plugin.core import Mode, Options, apply_tags
from ns_plugin.core.caasi import RANKINGS
from ns_plugin.core.options import MAX_MARGIN_DB, POLICIES, TAG_PREFIX
from ns_plugin.core.radio import RADIOS
from ns_plugin.errors import InputError
from ns_plugin.textfile import read_text, read_toml

_DEFAULT = Options()
_Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
#: Those of the Compose file, and those that Kubernetes sets for a Service named cdlora.
_OTHERS_VARIABLES = re.compile(
    r"CDLORA_(REPO|(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT_\d+_\w+)|(GRAFANA_|PROMETHEUS_)?PORT)"
)
_CHOICES = {"policy": POLICIES, "radio": ("", *RADIOS), "channel_ranking": RANKINGS}


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "cdlora")


def split_address(address: str) -> tuple[str, int]:
    """Host and port of an address to listen on. No host means every interface."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:]+)\]|([\w.-]*)):(\d{1,5})", address.strip(), re.ASCII)
    if match is None or int(match[3]) > 65535:
        raise ValueError("give it as host:port, such as 127.0.0.1:9877")
    return match[1] or match[2] or "0.0.0.0", int(match[3])


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Settings(BaseSettings):
    """Each secret can also be read from a file, named by the same setting with `_file` appended."""

    model_config = SettingsConfigDict(
        env_prefix="CDLORA_", env_ignore_empty=True, extra="forbid", frozen=True, allow_inf_nan=False
    )

    server: str = Field("127.0.0.1:8080", description="ChirpStack's API: host:port, or https://host for TLS.")
    api_key: SecretStr | None = Field(None, description="A ChirpStack API key's token.")
    tenant_id: Annotated[str, _Lower] = Field("", description="Keep to this tenant. A tenant's key needs it.")
    ca_cert: Path | None = Field(None, description="The CA of ChirpStack's certificate; turns TLS on.")
    tls_cert: Path | None = Field(None, description="A client certificate to show ChirpStack.")
    tls_key: Path | None = Field(None, description="The client certificate's key.")

    source: Annotated[Literal["grpc", "redis"], _Lower] = Field(
        "grpc", description="Where events come from: grpc, or redis for large fleets."
    )
    chirpstack_redis_url: SecretStr | None = Field(None, description="ChirpStack's Redis, for source redis.")
    chirpstack_key_prefix: str = Field("", description="ChirpStack's [redis] key_prefix.")
    poll_s: float = Field(0.5, ge=0.001, le=30, description="Seconds between two batches of events.")
    discovery_s: float = Field(
        30, ge=0.1, description="Seconds between looks for new devices and profile changes."
    )

    redis_url: SecretStr | None = Field(None, description="Where to keep state. Without it, in data_dir.")
    key_prefix: str = Field(
        "cdlora:", pattern=r"^[^{}]*$", description="The start of each of our Redis keys."
    )
    data_dir: Path = Field(
        default_factory=_default_data_dir,
        description="The embedded Redis's folder: cdlora in XDG_STATE_HOME or ~/.local/state.",
    )
    shards: int | None = Field(
        None,
        ge=1,
        le=256,
        description="Parts that replicas share the fleet in. Fixed by the first run; 1 unless set.",
    )
    takeover_s: float = Field(
        10, ge=0.1, description="Seconds of silence after which a replica is taken for dead."
    )

    mode: Annotated[Mode, _Lower] = Field(
        _DEFAULT.mode, description="The mode of untagged devices whose profile selects the plugin."
    )
    policy: Annotated[str, _Lower] = Field(_DEFAULT.policy, description="bayes, or the paper's cucb.")
    target_pdr: float = Field(
        _DEFAULT.target_pdr, gt=0, lt=1, description="The delivery that bayes aims for."
    )
    min_dr: int = Field(_DEFAULT.min_dr, ge=0, le=15, description="The slowest data rate to command.")
    max_dr: int = Field(_DEFAULT.max_dr, ge=0, le=15, description="The fastest data rate to command.")
    max_nb_trans: int = Field(_DEFAULT.max_nb_trans, ge=1, le=15, description="The most copies of a frame.")
    margin_db: float = Field(
        _DEFAULT.margin_db,
        ge=0,
        le=MAX_MARGIN_DB,
        description="The least mean SNR above what the rate needs; 0 asks for none.",
    )
    battery_mah_per_year: float = Field(
        _DEFAULT.battery_mah_per_year,
        ge=0,
        le=1e6,
        description="The radio's budget, which beats the target and the margin; 0 is no limit.",
    )
    radio: Annotated[str, _Lower] = Field(
        _DEFAULT.radio, description="generic, sx1261 or sx1262. By region unless set."
    )
    commands_per_100: float = Field(
        _DEFAULT.commands_per_100, gt=0, le=100, description="A device's budget of commands per 100 uplinks."
    )
    command_burst: float = Field(
        _DEFAULT.command_burst, ge=1, description="Commands that a device may save up."
    )
    gateway_duty: float = Field(
        _DEFAULT.gateway_duty,
        gt=0,
        le=1,
        description="The share of a gateway's hour that our commands may fill.",
    )
    lease_frames: int = Field(
        _DEFAULT.lease_frames,
        ge=4,
        le=16_384,
        description="Uplinks after which stock ADR takes over from a dead service.",
    )
    max_mac_command_error_count: int = Field(
        _DEFAULT.max_mac_command_error_count,
        ge=0,
        description="Keep it equal to ChirpStack's. At 0, only what a device has accepted is commanded.",
    )
    excluded_gateways: Annotated[frozenset[str], NoDecode] = Field(
        frozenset(), description="Gateways never to rely on, such as moving ones; comma-separated."
    )
    channel_group: int = Field(
        _DEFAULT.channel_group, ge=1, le=16, description="Channels that CAASI gives a device."
    )
    channel_ranking: Annotated[str, _Lower] = Field(
        _DEFAULT.channel_ranking, description="How CAASI ranks channels: delivery, or paper for mean signal."
    )
    sdk_port: int = Field(
        _DEFAULT.control_port, ge=1, le=223, description="The FPort of the node SDK's control frames."
    )

    control_listen: str = Field("127.0.0.1:9878", description="Where to serve the control API.")
    control_token: SecretStr | None = Field(None, description="The control API's token.")
    control_tls_cert: Path | None = Field(None, description="The control API's certificate; turns TLS on.")
    control_tls_key: Path | None = Field(None, description="That certificate's key.")
    control: str = Field(
        "",
        description="Where commands find the service: host:port or https://host:port. Else control_listen.",
    )
    control_ca_cert: Path | None = Field(
        None, description="The CA that commands trust for the control API. Else control_tls_cert."
    )

    listen: str = Field(
        "127.0.0.1:9877", description="Where to serve the console, /metrics, /healthz and /readyz."
    )
    device_metrics: int = Field(
        100,
        ge=0,
        le=10_000,
        description="The most devices with metrics of their own.",
    )
    census_s: float = Field(30, ge=0.1, description="Seconds between counts of the fleet for the gauges.")
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _Lower] = Field(
        "info", description="debug, info, warning or error."
    )
    log_format: Annotated[Literal["auto", "json", "text"], _Lower] = Field(
        "auto", description="json, text, or auto: text on a terminal."
    )

    @field_validator("api_key", "control_token")
    @classmethod
    def _token(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        token = re.sub(r"(?i)^bearer\s+", "", key.get_secret_value().strip())
        if not re.fullmatch(r"[!-~]+", token):
            raise ValueError("it has spaces or odd characters; copy the whole token again")
        return SecretStr(token)

    @field_validator("margin_db", "battery_mah_per_year", mode="before")
    @classmethod
    def _as_its_tag(cls, value: Any, info: Any) -> Any:
        """With a unit or a decimal comma too. A TOML `true` would otherwise count as 1."""
        if not isinstance(value, str | bool):
            return value
        options, problems = apply_tags(_DEFAULT, {TAG_PREFIX + info.field_name: str(value)})
        if problems:
            raise ValueError(problems[0].rpartition(": ")[2])
        return getattr(options, info.field_name)

    @field_validator("tenant_id")
    @classmethod
    def _as_events_spell_it(cls, tenant_id: str) -> str:
        with contextlib.suppress(ValueError):
            return str(uuid.UUID(tenant_id))
        return tenant_id

    @field_validator(*_CHOICES)
    @classmethod
    def _choice(cls, value: str, info: Any) -> str:
        if value not in (choices := _CHOICES[info.field_name]):
            raise ValueError(f"use one of {', '.join(filter(None, choices))}")
        return value

    @field_validator("excluded_gateways", mode="before")
    @classmethod
    def _gateways(cls, value: Any) -> frozenset[str]:
        items = value.split(",") if isinstance(value, str) else value
        if not isinstance(items, list | tuple | set | frozenset):
            raise ValueError("give a list of gateway ids")
        ids = frozenset(re.sub(r"[\s:-]", "", str(item)).lower() for item in items) - {""}
        if not all(re.fullmatch("[0-9a-f]{16}", gateway_id) for gateway_id in ids):
            raise ValueError("a gateway id is 16 hex digits")
        return ids

    @field_validator("listen", "control_listen")
    @classmethod
    def _address(cls, address: str) -> str:
        split_address(address)
        return address

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.source == "redis" and self.chirpstack_redis_url is None:
            raise ValueError("source redis needs --chirpstack-redis-url, the Redis that ChirpStack uses")
        if self.min_dr > self.max_dr:
            raise ValueError("min_dr is above max_dr: lower it")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("tls_cert and tls_key go together: give both")
        if self.control_tls_key is not None and self.control_tls_cert is None:
            raise ValueError("control_tls_key needs control_tls_cert: give both")
        return self

    def state_folder(self) -> Path:
        try:
            return self.data_dir.expanduser().absolute()
        except RuntimeError:
            raise InputError(
                f"there is no home folder for {self.data_dir}: give --data-dir in full"
            ) from None

    def options(self) -> Options:
        """The defaults that tags override."""
        fields = type(self).model_fields
        shared = {name: getattr(self, name) for name in Options.__struct_fields__ if name in fields}
        return Options(**shared, control_port=self.sdk_port)


SECRETS = tuple(name for name, field in Settings.model_fields.items() if field.annotation == SecretStr | None)


_PATHS = {
    *(name for name, field in Settings.model_fields.items() if field.annotation in (Path, Path | None)),
    *(f"{name}_file" for name in SECRETS),
}


class _Layer(InitSettingsSource):
    """The flags, the variables or the file. A secret's file is read only if no higher layer has it."""

    def __init__(self, values: Mapping[str, Any], needed: Collection[str]) -> None:
        super().__init__(Settings, {})
        self._values, self._needed = values, needed

    def __call__(self) -> dict[str, Any]:
        values = {
            name: Path(os.path.expanduser(str(value))) if name in _PATHS else value
            for name, value in self._values.items()
            if value is not None
        }
        for name in SECRETS:
            path = values.pop(f"{name}_file", None)
            if path is not None and name in self._needed and name not in self.current_state:
                values[name] = read_text(path).strip()
                if not values[name]:
                    raise InputError(f"{path} is empty: put the {name} in it")
        if "chirpstack_redis_url" not in self._needed:  # A command that reads no events has no source.
            values.pop("source", None)
        return values


def load_settings(
    config: Path | None, flags: Mapping[str, Any], needed: Collection[str] = SECRETS
) -> Settings:
    """The file of a secret that is not `needed` is left unread: it may be the service's alone."""
    variables = {name.upper(): value for name, value in os.environ.items() if value}
    secret_files = {f"{name}_file": variables.get(f"CDLORA_{name.upper()}_FILE") for name in SECRETS}
    from_file = _read_config(Path(os.path.expanduser(config))) if config else {}

    class Layered(Settings):
        @classmethod
        def settings_customise_sources(
            cls, *_: Any, **sources: Any
        ) -> tuple[PydanticBaseSettingsSource, ...]:
            layers = flags, sources["env_settings"]() | secret_files, from_file
            return tuple(_Layer(values, needed) for values in layers)

    try:
        loaded = Layered()  # type: ignore[call-arg]
    except ValidationError as error:
        raise InputError(_first_problem(error)) from None
    return Settings.model_construct(loaded.model_fields_set, **dict(loaded))


def unknown_variables() -> list[str]:
    """A line for each `CDLORA_*` variable that is no setting."""
    known = [f"CDLORA_{name.upper()}" for name in (*Settings.model_fields, *_PATHS, "config")]
    lines = []
    for name in sorted(os.environ):
        plain = name.upper()
        if plain.startswith("CDLORA_") and plain not in known and not _OTHERS_VARIABLES.fullmatch(plain):
            near = difflib.get_close_matches(plain, known, 1, cutoff=0.75)
            advice = f"did you mean {near[0]}?" if near else "see `cdlora run --help`"
            lines.append(f"the variable {name!r:.60} is no setting, and is ignored: {advice}")
    return lines


def _read_config(config: Path) -> dict[str, Any]:
    """An optional setting may be left empty, and a relative path starts at the file's folder."""
    values: dict[str, Any] = {}
    for key, value in read_toml(config).items():
        name = key.strip().lower().replace("-", "_").removeprefix("cdlora_")
        if isinstance(value, dict):
            raise InputError(f"{config} has a section [{key}], and settings have none: remove that line")
        if name in values:
            raise InputError(f"{config} sets {name} twice: remove one")
        if name not in Settings.model_fields and name not in _PATHS:
            near = difflib.get_close_matches(name, [*Settings.model_fields, *_PATHS], 1)
            advice = f"did you mean {near[0]}?" if near else "see `cdlora run --help`"
            raise InputError(f"there is no setting {key!r:.60}: {advice}")
        field = Settings.model_fields.get(name)
        if value == "" and field is not None and field.default not in (None, ""):
            raise InputError(f"{key} is empty in {config}: give a value, or remove the line for the default")
        if value != "":
            values[name] = config.parent / os.path.expanduser(str(value)) if name in _PATHS else value
    return values


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not problem["loc"]:
        return message
    name = str(problem["loc"][0])
    shown = "" if name in SECRETS else f" ({problem['input']!r:.60})"
    return f"setting {name}{shown} is wrong: {message}"
