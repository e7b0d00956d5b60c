"""Either SDK behind one line protocol, so that the same calls can be put to both.

A call is a name and numbers, with -1 for None and bytes in hex; console.c answers for the C SDK.
"""

import functools
import subprocess

from node_sdk import frames
from node_sdk.config import Config, Radio
from node_sdk.node import Node
from node_sdk.regions import Region
from node_sdk.uplink import UNKNOWN, Settings
from tests.devices.tools import C_SOURCES, HERE, SANITIZE, C, program, run

REFUSED = "refused"
SETTINGS = (
    "channel",
    "dr",
    "sf",
    "power_index",
    "power_dbm",
    "nb_trans",
    "link_check",
    "wait_ms",
    "repeat_mask",
)
CHOICES = (
    "mode",
    "channels",
    "learner",
    "controls",
    "port",
    "min_channels",
    "link_checks_per_100",
    "standalone",
)


def words(*values):
    return " ".join(
        (value.hex() or "-") if isinstance(value, bytes) else str(-1 if value is None else int(value))
        for value in values
    )


def region_fields(r):
    return r.code, *r.payloads, r.max_eirp_dbm, r.max_power_index, r.min_channels, r.dr0_sf, r.duty_divisor


def radio_fields(radio):
    return radio.max_dbm, radio.listen, len(radio.supply), *radio.supply


def _bytes(text):
    return bytes.fromhex(text.strip("-"))


def _optional(numbers):
    return [None if number == -1 else number for number in map(int, numbers)]


class PythonConsole:
    """Answers as console.c does, and keeps each call with its answer."""

    def __init__(self):
        self.transcript = []

    def __call__(self, line):
        call, *arguments = line.split()
        try:
            answer = words(*getattr(self, call)(*arguments))
        except ValueError:
            if call not in ("next", "report"):
                raise
            answer = REFUSED
        self.transcript.append((line, answer))
        return answer

    def init(self, *arguments):
        n = list(map(int, arguments))
        region = Region(n[0], tuple(n[1:7]), n[7], n[8], min_channels=n[9], dr0_sf=n[10], duty_divisor=n[11])
        choices = dict(zip(CHOICES, n[12:20], strict=True))
        radio = Radio(n[21], tuple(n[24:]), n[22])
        self.node = Node(Config(region, radio=radio, target_pdr=n[20] / 1000, **choices))
        return (True,)

    def next(self, *arguments):
        settings = self.node.next_uplink(*_optional(arguments))
        return settings.channel_mask, settings.adr, *(getattr(settings, name) for name in SETTINGS)

    def report(self, *arguments):
        self.node.report(*_optional(arguments))
        return (True,)

    def downlink(self, port, payload):
        return (self.node.handle_downlink(int(port), _bytes(payload)),)

    def control(self):
        return (self.node.control_frame() or b"",)

    def channels(self, mask):
        self.node.set_channels(int(mask))
        return (True,)

    def joined(self):
        self.node.joined()
        return (True,)

    def save(self):
        return (self.node.save(),)

    def restore(self, state):
        return (self.node.restore(_bytes(state)),)

    def status(self):
        status = self.node.status
        return status.seq, status.mode, status.learner, status.fallback, self.node.save_due


class RemoteNode:
    """`Node`'s methods, put to a console."""

    def __init__(self, config, console):
        self.config, self._console = config, console
        choices = (getattr(config, name) for name in CHOICES)
        permille = 1000 - 2 * config.loss_steps
        assert (
            self._ask("init", *region_fields(config.region), *choices, permille, *radio_fields(config.radio))
            == "1"
        )

    def _ask(self, call, *arguments):
        answer = self._console(f"{call} {words(*arguments)}".strip())
        if answer == REFUSED:
            raise ValueError(call)
        return answer

    def next_uplink(self, size, now_ms=None, control=False):
        mask, adr, *rest = _optional(self._ask("next", size, now_ms, control).split())
        settings = Settings(mask, bool(adr))
        vars(settings).update(zip(SETTINGS, rest, strict=True))
        return settings

    def report(self, fcnt, outcome=UNKNOWN, margin_db=None, channel=None, dr=None):
        self._ask("report", fcnt, outcome, margin_db, channel, dr)

    def handle_downlink(self, port, payload):
        return self._ask("downlink", port, payload) == "1"

    def control_frame(self):
        return _bytes(self._ask("control")) or None

    def set_channels(self, mask):
        self._ask("channels", mask)

    def joined(self):
        self._ask("joined")

    def save(self):
        return _bytes(self._ask("save"))

    def restore(self, state):
        return self._ask("restore", state) == "1"

    @property
    def status(self):
        seq, mode, learner, fallback, _ = map(int, self._ask("status").split())
        return frames.NodeStatus(seq, mode, learner, bool(fallback))

    @property
    def save_due(self):
        return self._ask("status").endswith("1")


@functools.cache
def build(folder):
    """The C console, for 16 channels, under ASan and UBSan."""
    sources, binary = [*C_SOURCES, HERE.parent / "sdk/console.c"], folder / "sdk-console"
    flags = ["-std=c99", *SANITIZE, "-DCDLORA_MAX_CHANNELS=16", f"-I{C / 'include'}"]
    run(program("gcc", "Debian's gcc"), *flags, *sources, "-o", binary)
    return binary


def assert_c_agrees(binary, transcript):
    answers = run(binary, input="".join(f"{line}\n" for line, _ in transcript)).splitlines()
    for number, ((line, expected), answer) in enumerate(zip(transcript, answers, strict=True)):
        assert answer == expected, f"call {number}, {line!r}: C says {answer!r}, and Python {expected!r}"


def open_c_console(binary, stack):
    """A live C SDK, which ends with the `ExitStack`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = stack.enter_context(subprocess.Popen([binary], **pipes))

    def console(line):
        print(line, file=process.stdin, flush=True)
        answer = process.stdout.readline().strip()
        assert answer, f"the C SDK died on {line!r}"
        return answer

    return console
