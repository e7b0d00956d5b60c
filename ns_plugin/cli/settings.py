"""Flags for the service's settings, made from their one definition."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ns_plugin.service.settings import SECRETS, Settings, load_settings, unknown_variables
from ns_plugin.textfile import printable

_Command = Callable[..., None]
CHIRPSTACK = ("server", "api_key", "tenant_id", "ca_cert", "tls_cert", "tls_key")
SOURCE = ("source", "chirpstack_redis_url", "chirpstack_key_prefix")
CONTROL = ("control", "control_token", "control_ca_cert")
STORE = ("redis_url", "key_prefix", "data_dir", "shards")


def with_settings(*names: str) -> Callable[[_Command], _Command]:
    """Replace a command's `settings` parameter by `--config` and a flag for each of `names`, or for all."""
    flags = [_flag("config", Path, "A TOML file of settings.", envvar="CDLORA_CONFIG", metavar="FILE")]
    for name in names or Settings.model_fields:
        field = Settings.model_fields[name]
        shown = (
            str(field.default)
            if isinstance(field.default, str | int | float) and field.default != ""
            else False
        )
        flags.append(_flag(name, str, field.description, show_default=shown, metavar="VALUE"))
        if name in SECRETS:
            flags.append(_flag(f"{name}_file", str, "The same, from a file.", metavar="FILE"))

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {flag.name: arguments.pop(flag.name) for flag in flags}
            for line in unknown_variables() if names else ():  # `run` puts them in its log.
                typer.echo(f"cdlora: {printable(line)}", err=True)
            command(settings=load_settings(given.pop("config"), given, names or SECRETS), **arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
        wrapper.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
        return wrapper

    return decorate


def _flag(name: str, kind: type, text: str | None, **more: Any) -> inspect.Parameter:
    escaped = (text or "").replace("[", "\\[")
    option = typer.Option("--" + name.replace("_", "-"), help=escaped, rich_help_panel="Settings", **more)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )
