"""The control frames, in both directions. docs/device/protocol.md gives them byte by byte."""

import struct

from node_sdk.fixed import clamp, crc32

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Sequence

VERSION = 1
DEFAULT_PORT = 205
SIZE = 11  # Of every frame: the smallest payload that any region guarantees.
WINDOW = 32  # Uplinks that one Feedback can cover.
SLOTS = 8  # Feedback averages margins over the frames whose counters are equal modulo this.

CENTRALIZED, HYBRID, DISTRIBUTED = 0, 1, 2
MODE_NAMES = ("centralized", "hybrid", "distributed")
BAYES, CUCB = 1, 2

# What a device's stack lets the SDK set. The same bits say which part of a Command was refused.
CHANNELS, DATA_RATE, POWER, NB_TRANS = 1, 2, 4, 8
EVERYTHING = 15
MODE, STALE = 16, 32

_COMMAND, _FEEDBACK, _HELLO, _ANSWER, _REPORT = 0x11, 0x12, 0x18, 0x19, 0x1A
_FREE = 15
_NO_SNR = -128


class FrameError(ValueError):
    """The bytes are not a control frame that this version understands."""


class VersionError(FrameError):
    """The frame's first byte names another version of the protocol."""


class Record:
    """Equality and a readable form for plain records; MicroPython has no dataclasses."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in sorted(self.__dict__.items()))
        return f"{type(self).__name__}({fields})"


class Link(Record):
    """A link estimate, handed over when the mode changes: SNR at full power, and its spread."""

    def __init__(self, snr_db: float, spread_db: float) -> None:
        self.snr_db = clamp(round(snr_db * 2), -127, 127) / 2
        self.spread_db = clamp(round(spread_db * 4), 0, 255) / 4


class Command(Record):
    """Everything that the service asks of a device. Each one replaces the one before.

    A mask of 0, and None elsewhere, leaves that choice to the device.
    """

    def __init__(
        self,
        seq: int,
        mode: int,
        *,
        channel_mask: int = 0,
        sf_mask: int = 0,
        dr: "int | None" = None,
        power_index: "int | None" = None,
        nb_trans: "int | None" = None,
        learner: "int | None" = None,
        target_pdr: "float | None" = None,
        link: "Link | None" = None,
        survey_rounds: int = 0,
        survey_dr: "int | None" = None,
    ) -> None:
        self.seq = seq
        self.mode = mode
        self.channel_mask = channel_mask
        self.sf_mask = sf_mask
        self.dr = dr
        self.power_index = power_index
        self.nb_trans = nb_trans
        self.learner = learner
        self.target_pdr = None if target_pdr is None else 1 - loss_steps(target_pdr) / 500
        self.link = link
        self.survey_rounds = survey_rounds
        self.survey_dr = survey_dr

    def encode(self) -> bytes:
        """Return the payload; raise ValueError for a field that does not fit."""
        return struct.pack(
            "<BBBHBBBbBB",
            _COMMAND,
            _field("seq", self.seq, 255),
            _field("mode", self.mode, DISTRIBUTED)
            | _field("learner", self.learner, CUCB, 0) << 2
            | _field("nb_trans", self.nb_trans, 15, 0) << 4,
            _field("channel_mask", self.channel_mask, 0xFFFF),
            _field("sf_mask", self.sf_mask, 0x3F),
            _field("dr", self.dr, 14) << 4 | _field("power_index", self.power_index, 14),
            0 if self.target_pdr is None else loss_steps(self.target_pdr),
            *_link_bytes(self.link),
            _field("survey_dr", self.survey_dr, 14) << 4 | _field("survey_rounds", self.survey_rounds, 15),
        )


class Feedback(Record):
    """Which of the `count` uplinks that end with `fcnt` arrived (bit 0 is `fcnt` itself).

    `margins_db[s]` is the mean margin of those that arrived with a counter of `s` modulo 8.
    """

    def __init__(self, fcnt: int, count: int, arrived: int, margins_db: "Sequence[float]") -> None:
        self.fcnt = fcnt & 0x7FF
        self.count = count
        self.arrived = arrived
        self.margins_db = tuple(2 * clamp(int(margin / 2 + 0.5), 0, 15) for margin in margins_db)

    @classmethod
    def of(cls, fcnt: int, margins_db: "Sequence[float | None]") -> "Feedback":
        """Summarise consecutive uplinks, oldest first, that end with `fcnt`. None is a loss.

        A margin is the best gateway's SNR above the floor of the frame's spreading factor.
        """
        count = min(len(margins_db), WINDOW)
        arrived, sums, counts = 0, [0.0] * SLOTS, [0] * SLOTS
        for age in range(count):
            margin = margins_db[-1 - age]
            if margin is not None:
                arrived |= 1 << age
                sums[(fcnt - age) % SLOTS] += margin
                counts[(fcnt - age) % SLOTS] += 1
        return cls(fcnt, count, arrived, [sums[s] / max(counts[s], 1) for s in range(SLOTS)])

    def encode(self) -> bytes:
        """Return the payload; raise ValueError for a field that does not fit."""
        if not 1 <= self.count <= WINDOW or len(self.margins_db) != SLOTS:
            raise ValueError("feedback covers 1 to 32 uplinks and has 8 margins")
        return struct.pack(
            "<BHII",
            _FEEDBACK,
            self.fcnt | (self.count - 1) << 11,
            _field("arrived", self.arrived, (1 << self.count) - 1),
            sum(margin // 2 << 4 * slot for slot, margin in enumerate(self.margins_db)),
        )


class Status(Record):
    """What every uplink frame says. `seq` is that of the Command in force, and 0 before any.

    `fallback` means that the device lost its link and dropped that Command's limits.
    """

    def __init__(self, seq: int, mode: int, learner: int = BAYES, fallback: bool = False) -> None:
        self.seq = seq
        self.mode = mode
        self.learner = learner
        self.fallback = fallback

    def confirms(self, command: Command) -> bool:
        """Return whether the device is following `command`."""
        return self.seq == command.seq and self.mode == command.mode and not self.fallback

    def seal(self, kind: int, body: bytes) -> bytes:
        """Return a whole uplink frame: this status, `body`, and the check byte."""
        head = bytes((kind, self.seq, self.mode | self.learner << 2 | self.fallback << 4)) + body
        return head + bytes((crc32(head) & 0xFF,))


class Hello(Record):
    """A device that runs the SDK has started or joined, and this is what it can do."""

    def __init__(
        self,
        status: Status,
        controls: int,
        region_code: int,
        channel_mask: int,
        max_dbm: int,
        min_dbm: int,
        min_channels: int,
    ) -> None:
        self.status = status
        self.controls = controls
        self.region_code = region_code
        self.channel_mask = channel_mask
        self.max_dbm = max_dbm
        self.min_dbm = min_dbm
        self.min_channels = min_channels

    def encode(self) -> bytes:
        """Return the payload."""
        body = struct.pack("<BBH", self.controls, self.region_code, self.channel_mask)
        body += struct.pack("<bbB", self.max_dbm, self.min_dbm, self.min_channels)
        return self.status.seal(_HELLO, body)


class Answer(Record):
    """The reply to Command `heard_seq`. The masks are those in use, whatever was asked."""

    def __init__(
        self,
        status: Status,
        heard_seq: int,
        refused: int,
        channel_mask: int,
        sf_mask: int,
        link: "Link | None",
    ) -> None:
        self.status = status
        self.heard_seq = heard_seq
        self.refused = refused
        self.channel_mask = channel_mask
        self.sf_mask = sf_mask
        self.link = link

    def encode(self) -> bytes:
        """Return the payload."""
        body = struct.pack("<BBHB", self.heard_seq, self.refused, self.channel_mask, self.sf_mask)
        return self.status.seal(_ANSWER, body + struct.pack("<bB", *_link_bytes(self.link)))


class Report(Record):
    """The mean power of the last `uplinks` uplinks that the device steered, weighted by airtime."""

    def __init__(
        self, status: Status, uplinks: int, radiated_mw: float, supply_ma: float, link: "Link | None"
    ) -> None:
        self.status = status
        self.uplinks = uplinks
        self.radiated_mw = radiated_mw
        self.supply_ma = supply_ma
        self.link = link

    def encode(self) -> bytes:
        """Return the payload."""
        means = round(self.radiated_mw * 10), round(self.supply_ma * 10)
        body = struct.pack("<BHHbB", self.uplinks, *(means + _link_bytes(self.link)))
        return self.status.seal(_REPORT, body)


def next_seq(seq: int) -> int:
    """Return the sequence number after `seq`. 0 is kept for "no Command yet"."""
    return seq % 255 + 1


def loss_steps(target_pdr: float) -> int:
    """Return the loss that a delivery target allows, in the protocol's steps of 0.2%."""
    if not 0 < target_pdr <= 1:
        raise ValueError(f"target_pdr must be above 0 and at most 1, not {target_pdr}")
    return clamp(round((1 - target_pdr) * 500), 1, 255)


def decode_downlink(payload: bytes) -> "Command | Feedback":
    """Read a frame from the service; raise FrameError for anything else."""
    kind = _kind(payload)
    if kind == _FEEDBACK:
        span, arrived, margins = struct.unpack("<HII", payload[1:])
        count = (span >> 11) + 1
        if arrived >> count:
            raise FrameError("feedback marks uplinks outside its window")
        return Feedback(span, count, arrived, [2 * (margins >> 4 * s & 15) for s in range(SLOTS)])
    if kind != _COMMAND:
        raise FrameError(f"0x{kind:02x} is not a downlink frame type")
    seq, flags, channels, sfs, rate, loss, snr, spread, survey = struct.unpack("<BBHBBBbBB", payload[1:])
    if flags & 3 == 3 or flags >> 2 & 3 == 3 or sfs >> 6:
        raise FrameError("the command uses a reserved value")
    return Command(
        seq,
        flags & 3,
        channel_mask=channels,
        sf_mask=sfs,
        dr=_optional(rate >> 4),
        power_index=_optional(rate & 15),
        nb_trans=flags >> 4 or None,
        learner=flags >> 2 & 3 or None,
        target_pdr=1 - loss / 500 if loss else None,
        link=_link(snr, spread),
        survey_rounds=survey & 15,
        survey_dr=_optional(survey >> 4),
    )


def decode_uplink(payload: bytes) -> "Hello | Answer | Report":
    """Read a frame from a device; raise FrameError for anything else, such as application data."""
    kind = _kind(payload)
    if crc32(payload[:-1]) & 0xFF != payload[-1]:
        raise FrameError("the check byte is wrong")
    flags, body = payload[2], payload[3:-1]
    if flags & 3 == 3 or flags >> 2 & 3 not in (BAYES, CUCB) or flags >> 5:
        raise FrameError("the status uses a reserved value")
    status = Status(payload[1], flags & 3, flags >> 2 & 3, bool(flags & 16))
    if kind == _HELLO:
        return Hello(status, *struct.unpack("<BBHbbB", body))
    if kind == _ANSWER:
        heard, refused, channels, sfs, snr, spread = struct.unpack("<BBHBbB", body)
        return Answer(status, heard, refused, channels, sfs, _link(snr, spread))
    if kind == _REPORT:
        uplinks, radiated, supply, snr, spread = struct.unpack("<BHHbB", body)
        return Report(status, uplinks, radiated / 10, supply / 10, _link(snr, spread))
    raise FrameError(f"0x{kind:02x} is not an uplink frame type")


def _kind(payload: bytes) -> int:
    if payload and payload[0] >> 4 != VERSION:
        raise VersionError(f"protocol version {payload[0] >> 4} is not supported")
    if len(payload) != SIZE:
        raise FrameError(f"a control frame has {SIZE} bytes, not {len(payload)}")
    return payload[0]


def _field(name: str, value: "int | None", most: int, absent: int = _FREE) -> int:
    if value is None:
        return absent
    if not 0 <= value <= most:
        raise ValueError(f"{name} must be from 0 to {most}, not {value}")
    return value


def _optional(nibble: int) -> "int | None":
    return None if nibble == _FREE else nibble


def _link(snr: int, spread: int) -> "Link | None":
    return None if snr == _NO_SNR else Link(snr / 2, spread / 4)


def _link_bytes(link: "Link | None") -> tuple[int, int]:
    return (_NO_SNR, 0) if link is None else (round(link.snr_db * 2), round(link.spread_db * 4))
