"""The ADR plugin as ChirpStack knows it."""

from importlib.resources import files

PLUGIN_ID = "cdlora"
#: ChirpStack lists plugins by name, which is how an outdated copy is recognised.
PLUGIN_NAME = "cdlora (plugin v1)"


def plugin_source() -> str:
    return files(__package__).joinpath("plugin.js").read_text(encoding="utf-8")
