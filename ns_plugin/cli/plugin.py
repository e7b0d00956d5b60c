"""`cdlora plugin`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ns_plugin.chirpstack.plugin import FILE_NAME, plugin_source
from ns_plugin.chirpstack.plugin import install as install_plugin
from ns_plugin.cli import show
from ns_plugin.errors import InputError


def plugin(
    install: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save it in the folder of chirpstack.toml, and list it there."),
    ] = None,
    seen_as: Annotated[
        str, typer.Option(metavar="DIR", help="That folder's path inside ChirpStack's container.")
    ] = "",
) -> None:
    """Print the ADR plugin, or install it.

    ChirpStack loads the files that adr_plugins lists, in the network section of chirpstack.toml, when it
    starts. Loading the plugin changes nothing until a device profile selects it.
    """
    if install is None:
        if seen_as:
            raise InputError("--seen-as goes with --install: give both")
        sys.stdout.write(plugin_source())
        return
    config, entry, changed = install_plugin(Path(os.path.expanduser(install)), seen_as)
    show.say(
        f"Saved {install / FILE_NAME}." if changed else f"{install / FILE_NAME} is current.",
        f"{config} lists it as {entry}.",
        "ChirpStack does not start if it cannot read that path. In a container, give --seen-as.",
        "Restart ChirpStack to load it." if changed else "Restart ChirpStack if you have not done so since.",
    )
