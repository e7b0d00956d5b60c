"""Our adapters, linked with real LoRaWAN stacks that are kept and built outside the repository."""

import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from node_sdk import frames
from ns_plugin.virtual.frames import DataFrame, JoinAccept, JoinRequest, Keys, Kind, kind_of
from ns_plugin.virtual.mac import Cid, channel_list, mask_list, split
from tests.devices.tools import HERE, SANITIZE, WARNINGS, C, program, run

KEY = bytes(range(1, 17))
HOST = C / "examples/host"
CHANNELS_HZ = {
    "EU868": [868_100_000, 868_300_000, 868_500_000, *range(867_100_000, 868_000_000, 200_000)],
    "US915": list(range(903_900_000, 905_400_000, 200_000)),  # Sub-band 2.
}
TEN_MINUTES_MS = 600_000


@dataclass(frozen=True)
class Stack:
    variable: str
    library: str
    headers: tuple
    compiler: tuple
    glue: tuple
    console: Path
    example: Path

    def link(self, main, sdk_objects, folder):
        root = Path(os.environ.get(self.variable, ""))
        if self.variable not in os.environ or not (root / self.library).is_file():
            pytest.skip(f"{self.variable} does not name a source tree with {self.library} in it")
        flags = [*WARNINGS, *SANITIZE, *(f"-I{path}" for path in (C / "include", C / "adapters", HOST))]
        run(program("gcc", "Debian's gcc"), *flags, "-c", HOST / "host.c", cwd=folder)
        flags += [f"-isystem{root / 'src' / name}" for name in self.headers]
        compiler, *options = self.compiler
        inputs = [main, *self.glue, folder / "host.o", *sdk_objects, root / self.library, "-lm"]
        run(program(compiler, f"Debian's {compiler}"), *options, *flags, *inputs, "-o", folder / "device")
        return folder / "device"


STACKS = {
    "loramac": Stack(
        "LORAMAC_NODE_DIR",
        "libloramac.a",
        ("mac", "mac/region", "system", "radio", "boards"),
        ("gcc", "-std=c99", "-DREGION_EU868", "-DREGION_US915", "-DSOFT_SE"),
        (C / "adapters/cdlora_loramac.c", HOST / "loramac_board.c"),
        HERE / "c/loramac_console.c",
        C / "examples/loramac_node.c",
    ),
    "radiolib": Stack(
        "RADIOLIB_DIR",
        "libRadioLib.a",
        ("",),
        ("g++", "-std=c++11"),
        (),
        HERE / "c/radiolib_console.cpp",
        C / "examples/radiolib.cpp",
    ),
}


@dataclass
class Transmission:
    """What a stack handed to its radio."""

    ms: int
    channel: int | None
    sf: int
    dbm: int
    frame: DataFrame

    @property
    def commands(self):
        return list(split(self.frame.mac_commands, downlink=False))

    @property
    def link_checks(self):
        return sum(cid == Cid.LINK_CHECK for cid, _ in self.commands)


class Air:
    """A network server for one device process. `margin` says how well a transmission is heard."""

    def __init__(self, command, region="EU868", **options):
        self.region = region
        self.margin = lambda sent: 10
        self.keys = Keys(KEY, KEY)
        self.cf_list = channel_list(CHANNELS_HZ[region][3:]) if region == "EU868" else mask_list(range(8, 16))
        self.sent = []
        self.delivered = []  # What reached the device's application.
        self._queue = []
        self._joins = self._f_cnt_down = 0
        words = [str(word) for word in command]
        self.process = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options
        )

    def close(self):
        self.process.communicate(timeout=30)
        return self.process.returncode

    def enqueue(self, port=None, payload=b"", mac=b""):
        self._queue.append((port, payload, mac))

    def ask(self, line):
        self._write(line)
        return self.serve()

    def serve(self):
        """Answer the device until it has finished a request, and return its status."""
        for line in self.process.stdout:
            if found := re.fullmatch(r"TX (\d+) ms (\d+) Hz SF(\d+) (-?\d+) dBm (\w+)\n", line):
                *numbers, phy = found.groups()
                self._write(self._answer(*map(int, numbers), bytes.fromhex(phy)).hex())
            elif line.startswith("RX "):
                _, port, payload = line.split()
                self.delivered.append((int(port), bytes.fromhex(payload)))
            else:
                return line.removeprefix("END ").strip()
        return "exited"

    def uplinks(self, count=1, size=10, confirmed=False):
        """Send the application's payload every ten minutes, and return the transmissions."""
        before = len(self.sent)
        for _ in range(count):
            self.ask(f"wait {TEN_MINUTES_MS}")
            assert self.ask(f"send 1 {size} {confirmed:d}") == "ok"
        return self.sent[before:]

    def control_frame(self):
        """Send the control frame that waits, and return it as the service would read it."""
        self.ask(f"wait {TEN_MINUTES_MS}")
        assert self.ask("control") == "ok"
        assert self.sent[-1].frame.f_port == frames.DEFAULT_PORT
        return frames.decode_uplink(self.sent[-1].frame.payload)

    def order(self, command):
        """Deliver a Command, and return the device's answer."""
        self.enqueue(frames.DEFAULT_PORT, command.encode())
        self.uplinks()
        return self.control_frame()

    def _write(self, line):
        self.process.stdin.write(line + "\n")
        self.process.stdin.flush()

    def _answer(self, ms, hz, sf, dbm, phy):
        if kind_of(phy) == Kind.JoinRequest:
            self._joins, self._f_cnt_down = self._joins + 1, 0
            accept = JoinAccept(self._joins, 1, self.cf_list, dl_settings=8 if self.region == "US915" else 0)
            self.keys = accept.keys(KEY, JoinRequest.parse(phy).dev_nonce)
            return accept.seal(KEY)
        plan = CHANNELS_HZ[self.region]
        sent = Transmission(
            ms, plan.index(hz) if hz in plan else None, sf, dbm, DataFrame.open(phy, self.keys)
        )
        self.sent.append(sent)
        margin, uplink = self.margin(sent), sent.frame
        if margin < 0 or not (self._queue or sent.link_checks or uplink.confirmed or uplink.adr_ack_req):
            return b""
        port, payload, mac = self._queue.pop(0) if self._queue else (None, b"", b"")
        if sent.link_checks:
            mac += bytes([Cid.LINK_CHECK, int(margin), 1])
        if len(mac) > 15:
            port, payload, mac = 0, mac, b""
        self._f_cnt_down += 1
        frame = DataFrame(
            Kind.UnconfirmedDataDown, 1, self._f_cnt_down, mac, port, payload, ack=uplink.confirmed
        )
        return frame.seal(self.keys)
