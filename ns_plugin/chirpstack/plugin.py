"""The ADR plugin as ChirpStack knows it, and its place in ChirpStack's configuration."""

import re
import shutil
import tomllib
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Any

from ns_plugin.errors import InputError

PLUGIN_ID = "cdlora"
#: ChirpStack lists plugins by name, which is how an outdated copy is recognised.
PLUGIN_NAME = "cdlora (plugin v1)"
FILE_NAME = "cdlora.js"


def plugin_source() -> str:
    return files(__package__).joinpath("plugin.js").read_text(encoding="utf-8")


def install(folder: Path, seen_as: str = "") -> tuple[Path, str, bool]:
    """Save the plugin in ChirpStack's configuration `folder`, and list it in `adr_plugins`.

    `seen_as` is that folder's path for ChirpStack, where it differs. Returns the file that lists the
    plugin, the path listed, and whether anything changed.
    """
    import tomlkit

    if seen_as and not PurePosixPath(seen_as).is_absolute():
        raise InputError(f"--seen-as is {seen_as!r}: give an absolute path, such as /etc/chirpstack")
    try:
        config, text = _network_file(folder)
        entry = str(PurePosixPath(seen_as or folder.resolve().as_posix(), FILE_NAME))
        if "adr_plugins" not in tomllib.loads(text)["network"]:
            # At the section's end, it would land under the comment that introduces the next one.
            text = re.sub(r"(?m)^[ \t]*\[network\].*?(\r?\n)", r"\g<0>  adr_plugins = []\1", text, count=1)
        document = tomlkit.parse(text)
        network: Any = document["network"]
        listed = network.get("adr_plugins", [])
        if not isinstance(listed, list):
            raise InputError(f"adr_plugins in {config} is not a list: correct it")
        script = folder / FILE_NAME
        is_stale = not script.exists() or script.read_bytes() != plugin_source().encode()
        if is_stale:  # first, because ChirpStack does not start if a listed file is missing
            script.write_bytes(plugin_source().encode())
            script.chmod(0o644)
        others = [path for path in listed if PurePosixPath(str(path)).name != FILE_NAME]
        # A copy elsewhere has our id too, and the later of the two would win.
        if entry in listed and len(listed) == len(others) + 1:
            return config, entry, is_stale
        network["adr_plugins"] = [*others, entry]
        backup = config.with_name(config.name + ".before-cdlora")
        if not backup.exists():
            shutil.copy2(config, backup)
        config.write_bytes(tomlkit.dumps(document).encode())  # in place, which keeps its owner and mode
    except OSError as error:
        raise InputError(
            f"cannot use {error.filename or folder} ({error.strerror}): check the path, or use sudo"
        ) from None
    return config, entry, True


def _network_file(folder: Path) -> tuple[Path, str]:
    """ChirpStack reads all of a folder's TOML files as one."""
    by_hand = "save `cdlora plugin` to a file, and list it in adr_plugins under [network] yourself"
    for path in sorted(path for path in folder.iterdir() if path.suffix == ".toml"):
        raw = path.read_bytes()
        if re.search(rb"(?m)^(?:\xef\xbb\xbf)?\s*(\[\s*network\s*\]|network\s*=)", raw):
            try:
                text = raw.decode()
                if "network" in tomllib.loads(text):
                    return path, text
            except ValueError as error:
                raise InputError(f"cannot edit {path} ({error}): {by_hand}") from None
    raise InputError(f"no TOML file in {folder} has a [network] section: give the folder of chirpstack.toml")
