"""Every `cdlora` command on an operator's first three pages, typed at a service that is steering."""

import asyncio
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.control.rig import operated
from tests.control.test_getting_started import commands as typed_at_a_real_chirpstack
from tests.support.aio import in_loop
from tests.support.records import edit

PAGES = [
    Path(__file__).parents[2] / f"docs/run/{name}.md" for name in ("getting-started", "modes", "commands")
]
#: Any other that stands alone is only being named.
NEED_NO_ARGUMENT = {"status", "devices", "trial", "caasi", "pause", "resume", "uninstall", "plugin"}
SHORTER = {"simulate": ["--hours", "1", "--devices", "4", "--jobs", "1"]}


def commands():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    in_blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines()
    found = [*in_blocks, *re.findall(r"`(cdlora [^`]+)`", text)]
    return [line for line in dict.fromkeys(found) if line.startswith("cdlora ")]


@in_loop
async def test_each_command_works(cdlora, redis_server, tmp_path, monkeypatch):
    (tmp_path / "chirpstack.toml").write_text("[network]\n")
    monkeypatch.chdir(tmp_path)
    async with operated(cdlora, redis_server, 3, algorithm="cdlora") as site:
        await edit(site.server, "application", site.ids.application_id, name="meters")
        await edit(site.server, "device", site.euis[0], name="meter-16")
        await site.play(3)
        (tmp_path / "cdlora.toml").write_text(f'server = "{site.access[1]}"\napi_key = "{site.access[3]}"\n')
        # These need ChirpStack itself, or never end.
        elsewhere = [line for line in commands() if re.match("cdlora (run|doctor) .", line)]
        assert set(elsewhere) <= {
            *typed_at_a_real_chirpstack("The way in"),
            *typed_at_a_real_chirpstack("See what it does"),
        }
        lines = sorted(set(commands()) - set(elsewhere), key=lambda line: ("uninstall" in line, line))
        assert len(lines) > 20
        for line in lines:
            _, name, *arguments = shlex.split(line.replace("/etc/chirpstack", shlex.quote(str(tmp_path))))
            if not arguments and name not in NEED_NO_ARGUMENT:
                arguments = ["--help"]
            if name == "demo":  # It handles signals, which only a main thread can.
                command = [sys.executable, "-m", "ns_plugin", name, *arguments]
                await asyncio.to_thread(subprocess.run, command, check=True, capture_output=True)
                continue
            ran = await cdlora(name, *arguments, *SHORTER.get(name, ()))
            assert ran.code == 0 and ran.out, (line, ran)
