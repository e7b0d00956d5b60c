"""The control frames, in both directions. docs/device/protocol.md gives them byte by byte."""

import struct

from node_sdk.fixed import clamp, crc32, indices, log2

TYPE_CHECKING = False  # MicroPython has no `typing`.
if TYPE_CHECKING:
    from collections.abc import Sequence

VERSION = 1
DEFAULT_PORT = 205
SIZE = 11  # Of every frame: the smallest payload that any region guarantees.
WINDOW = 32  # Uplinks that one Feedback can cover.
SLOTS = 8  # Feedback averages margins over the frames whose counters are equal modulo this.
SUMMARY_WINDOW = 96  # Uplinks that one Summary can cover,
SUMMARY_CHANNELS, SUMMARY_ARRIVALS = 4, 63  # the channels that it can list, and the arrivals on each.
SUMMARY_TOP_DB = 30  # Stands for any margin from there up.
_SUMMARY_MARGINS_DB = (1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 18, 21, 25, SUMMARY_TOP_DB)
CHARGE_STEPS_BELOW = 176  # A budget of n is 2 ** ((n + this) / 16) tenths of a microcoulomb.

CENTRALIZED, HYBRID, DISTRIBUTED = 0, 1, 2
MODE_NAMES = ("centralized", "hybrid", "distributed")
BAYES, CUCB = 1, 2

# What a device's stack lets the SDK set. The same bits say which part of a Command was refused.
CHANNELS, DATA_RATE, POWER, NB_TRANS = 1, 2, 4, 8
EVERYTHING = 15
MODE, STALE = 16, 32

_COMMAND, _FEEDBACK, _HELLO, _ANSWER, _REPORT = 0x11, 0x12, 0x18, 0x19, 0x1A
_BOUNDED_COMMAND, _SUMMARY = 0x13, 0x14
_EXTENDED = 0x80
_FREE = 15
_NO_SNR = -128


class FrameError(ValueError):
    """The bytes are not a control frame that this version understands."""


class VersionError(FrameError):
    """The frame's first byte names another version of the protocol."""


class PlainRecord:
    """Equality and a readable form for plain records; MicroPython has no dataclasses."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in sorted(self.__dict__.items()))
        return f"{type(self).__name__}({fields})"


class LinkEstimate(PlainRecord):
    """A link estimate, handed over when the mode changes: SNR at full power, and its spread."""

    def __init__(self, snr_db: float, spread_db: float) -> None:
        self.snr_db = clamp(round(snr_db * 2), -127, 127) / 2
        self.spread_db = clamp(round(spread_db * 4), 0, 255) / 4


class LearnerBounds(PlainRecord):
    """The operator's limits on a learning device. A zero sets none.

    `margin_steps` is the least margin in quarter dB, and `budget` what `budget_steps` returns.
    """

    def __init__(self, max_nb_trans: int = 0, margin_steps: int = 0, budget: int = 0) -> None:
        self.max_nb_trans = max_nb_trans
        self.margin_steps = margin_steps
        self.budget = budget


class Command(PlainRecord):
    """Everything that the service asks of a device. Each one replaces the one before.

    A mask of 0, and None elsewhere, leaves that choice to the device. Only a device whose Answer
    is `extended` knows `bounds`, which take the place of `nb_trans` and `link`.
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
        link: "LinkEstimate | None" = None,
        survey_rounds: int = 0,
        survey_dr: "int | None" = None,
        bounds: "LearnerBounds | None" = None,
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
        self.bounds = bounds

    def encode(self) -> bytes:
        """Return the payload; raise ValueError for a field that does not fit."""
        bounds, nb_trans = self.bounds, self.nb_trans
        if bounds is None:
            snr, spread = _link_bytes(self.link)
            pair = snr & 0xFF, spread
        elif nb_trans is None and self.link is None:
            nb_trans = bounds.max_nb_trans
            pair = _field("margin_steps", bounds.margin_steps, 255), _field("budget", bounds.budget, 255)
        else:
            raise ValueError("a Command with bounds has no room for nb_trans or link")
        return struct.pack(
            "<BBBHBBBBBB",
            _COMMAND if bounds is None else _BOUNDED_COMMAND,
            _field("seq", self.seq, 255),
            _field("mode", self.mode, DISTRIBUTED)
            | _field("learner", self.learner, CUCB, 0) << 2
            | _field("nb_trans", nb_trans, 15, 0) << 4,
            _field("channel_mask", self.channel_mask, 0xFFFF),
            _field("sf_mask", self.sf_mask, 0x3F),
            _field("dr", self.dr, 14) << 4 | _field("power_index", self.power_index, 14),
            0 if self.target_pdr is None else loss_steps(self.target_pdr),
            *pair,
            _field("survey_dr", self.survey_dr, 14) << 4 | _field("survey_rounds", self.survey_rounds, 15),
        )


class Feedback(PlainRecord):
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


class Summary(PlainRecord):
    """What became of the `count` uplinks that end with `fcnt`, by the channel that each arrived on.

    `channels` maps up to four channels to their arrivals and mean margin. `spread_db` is the
    standard deviation of margins within a channel. `changed` says that the link has changed, and
    that these are the uplinks since.
    """

    def __init__(
        self,
        fcnt: int,
        count: int,
        lost: int,
        channels: dict[int, tuple[int, float]],
        spread_db: float,
        changed: bool = False,
    ) -> None:
        self.fcnt = fcnt & 0x7FF
        self.count = count
        self.lost = lost
        self.channels = {
            channel: (arrived, min((abs(db - margin_db), db) for db in _SUMMARY_MARGINS_DB)[1])
            for channel, (arrived, margin_db) in channels.items()
        }
        self.spread_db = clamp(round(spread_db * 4), 0, 63) / 4
        self.changed = changed

    def is_possible(self) -> bool:
        """Return whether the counts add up."""
        listed = self.lost + sum(arrived for arrived, _ in self.channels.values())
        return (
            0 < self.count <= SUMMARY_WINDOW
            and listed <= self.count
            and len(self.channels) <= SUMMARY_CHANNELS
        )

    def encode(self) -> bytes:
        """Return the payload; raise ValueError for a field that does not fit."""
        if not self.is_possible():
            raise ValueError("a summary covers 1 to 96 uplinks and 4 channels, and its counts must add up")
        head = self.fcnt | self.count << 11 | _field("lost", self.lost, SUMMARY_WINDOW) << 18
        head |= round(self.spread_db * 4) << 25 | self.changed << 31
        mask = entries = 0
        for place, (channel, (arrived, margin_db)) in enumerate(sorted(self.channels.items())):
            mask |= 1 << _field("channel", channel, 7)
            entry = _field("arrivals", arrived, SUMMARY_ARRIVALS) | _SUMMARY_MARGINS_DB.index(margin_db) << 6
            entries |= entry << 10 * place
        return struct.pack("<BIB", _SUMMARY, head, mask) + entries.to_bytes(5, "little")


class NodeStatus(PlainRecord):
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


class Hello(PlainRecord):
    """A device that runs the SDK has started or joined, and this is what it can do."""

    def __init__(
        self,
        status: NodeStatus,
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


class Answer(PlainRecord):
    """The reply to Command `heard_seq`. The masks are those in use, whatever was asked.

    `extended` says that the device knows Summaries, and Commands with bounds.
    """

    def __init__(
        self,
        status: NodeStatus,
        heard_seq: int,
        refused: int,
        channel_mask: int,
        sf_mask: int,
        link: "LinkEstimate | None",
        extended: bool = False,
    ) -> None:
        self.status = status
        self.heard_seq = heard_seq
        self.refused = refused
        self.channel_mask = channel_mask
        self.sf_mask = sf_mask
        self.link = link
        self.extended = extended

    def encode(self) -> bytes:
        """Return the payload."""
        sfs = self.sf_mask | _EXTENDED * self.extended
        body = struct.pack("<BBHB", self.heard_seq, self.refused, self.channel_mask, sfs)
        return self.status.seal(_ANSWER, body + struct.pack("<bB", *_link_bytes(self.link)))


class Report(PlainRecord):
    """The mean power of the last `uplinks` uplinks that the device steered, weighted by airtime."""

    def __init__(
        self,
        status: NodeStatus,
        uplinks: int,
        radiated_mw: float,
        supply_ma: float,
        link: "LinkEstimate | None",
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


def budget_steps(microcoulombs: float) -> int:
    """Return the protocol's budget for the charge that an uplink may draw, rounded down."""
    return clamp(log2(clamp(int(10 * microcoulombs), 1, 1 << 30), 4) - CHARGE_STEPS_BELOW, 1, 255)


def decode_downlink(payload: bytes) -> "Command | Feedback | Summary":
    """Read a frame from the service; raise FrameError for anything else."""
    kind = _kind(payload)
    if kind == _FEEDBACK:
        span, arrived, margins = struct.unpack("<HII", payload[1:])
        count = (span >> 11) + 1
        if arrived >> count:
            raise FrameError("feedback marks uplinks outside its window")
        return Feedback(span, count, arrived, [2 * (margins >> 4 * s & 15) for s in range(SLOTS)])
    if kind == _SUMMARY:
        return _summary(payload)
    if kind not in (_COMMAND, _BOUNDED_COMMAND):
        raise FrameError(f"0x{kind:02x} is not a downlink frame type")
    seq, flags, channels, sfs, rate, loss, snr, spread, survey = struct.unpack("<BBHBBBbBB", payload[1:])
    if flags & 3 == 3 or flags >> 2 & 3 == 3 or sfs >> 6:
        raise FrameError("the command uses a reserved value")
    bounds = None if kind == _COMMAND else LearnerBounds(flags >> 4, snr & 0xFF, spread)
    return Command(
        seq,
        flags & 3,
        channel_mask=channels,
        sf_mask=sfs,
        dr=_optional(rate >> 4),
        power_index=_optional(rate & 15),
        nb_trans=None if bounds else flags >> 4 or None,
        learner=flags >> 2 & 3 or None,
        target_pdr=1 - loss / 500 if loss else None,
        link=None if bounds else _link(snr, spread),
        survey_rounds=survey & 15,
        survey_dr=_optional(survey >> 4),
        bounds=bounds,
    )


def decode_uplink(payload: bytes) -> "Hello | Answer | Report":
    """Read a frame from a device; raise FrameError for anything else, such as application data."""
    kind = _kind(payload)
    if crc32(payload[:-1]) & 0xFF != payload[-1]:
        raise FrameError("the check byte is wrong")
    flags, body = payload[2], payload[3:-1]
    if flags & 3 == 3 or flags >> 2 & 3 not in (BAYES, CUCB) or flags >> 5:
        raise FrameError("the status uses a reserved value")
    status = NodeStatus(payload[1], flags & 3, flags >> 2 & 3, bool(flags & 16))
    if kind == _HELLO:
        return Hello(status, *struct.unpack("<BBHbbB", body))
    if kind == _ANSWER:
        heard, refused, channels, sfs, snr, spread = struct.unpack("<BBHBbB", body)
        return Answer(status, heard, refused, channels, sfs & 0x3F, _link(snr, spread), sfs >= _EXTENDED)
    if kind == _REPORT:
        uplinks, radiated, supply, snr, spread = struct.unpack("<BHHbB", body)
        return Report(status, uplinks, radiated / 10, supply / 10, _link(snr, spread))
    raise FrameError(f"0x{kind:02x} is not an uplink frame type")


def _summary(payload: bytes) -> Summary:
    head, mask = struct.unpack("<IB", payload[1:6])
    entries, channels = int.from_bytes(payload[6:], "little"), {}
    for channel in indices(mask):
        channels[channel] = (entries & 63, float(_SUMMARY_MARGINS_DB[entries >> 6 & 15]))
        entries >>= 10
    summary = Summary(
        head, head >> 11 & 127, head >> 18 & 127, channels, (head >> 25 & 63) / 4, head >> 31 == 1
    )
    if not summary.is_possible():
        raise FrameError("the summary's counts do not add up")
    return summary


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


def _link(snr: int, spread: int) -> "LinkEstimate | None":
    return None if snr == _NO_SNR else LinkEstimate(snr / 2, spread / 4)


def _link_bytes(link: "LinkEstimate | None") -> tuple[int, int]:
    return (_NO_SNR, 0) if link is None else (round(link.snr_db * 2), round(link.spread_db * 4))


# The names in the first release.
Link = LinkEstimate
Record = PlainRecord
Status = NodeStatus
