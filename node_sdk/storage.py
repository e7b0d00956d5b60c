"""The saved state's format, shared with the C SDK. docs/device/sdk.md describes it."""

import struct

from node_sdk import frames
from node_sdk.config import Config
from node_sdk.fixed import crc32

_FORMAT = 1
_HEAD = 7 + frames.SIZE
_LINK_BOUNDS = ((-24576, 24576), (0, 16384), (512, 25600), (0, 96), (0, 66000))
_CHANNEL_BOUNDS = ((-8192, 8192), (0, 16384), (0, 4096), (0, 4))


def pack(config: Config, learner: int, fallback: bool, command: frames.Command, words: list[int]) -> bytes:
    """Return the bytes to store."""
    data = _identity(config) + bytes((learner, fallback)) + command.encode()
    data += struct.pack(f"<{len(words)}i", *words)
    return data + struct.pack("<I", crc32(data))


def unpack(config: Config, data: bytes) -> "tuple[int, bool, frames.Command, list[int]] | None":
    """Return what was packed; None if it is damaged or belongs to another kind of device.

    Bytes after the end are ignored, so a whole page of flash may be passed.
    """
    if len(data) < _HEAD or data[:5] != _identity(config):
        return None
    learner = data[5]
    count = 5 + 4 * config.channels if learner == frames.BAYES else 37 + 2 * config.channels
    end = _HEAD + 4 * count
    if data[end : end + 4] != struct.pack("<I", crc32(data[:end])):
        return None
    try:
        command = frames.decode_downlink(data[7:_HEAD])
    except frames.FrameError:
        return None
    words = list(struct.unpack(f"<{count}i", data[_HEAD:end]))
    if not isinstance(command, frames.Command) or not _sound(learner, words):
        return None
    return learner, bool(data[6]), command, words


def _sound(learner: int, words: list[int]) -> bool:
    """Return whether each word is one that the learner could have come to hold."""
    if learner == frames.BAYES:
        bounds = _LINK_BOUNDS + _CHANNEL_BOUNDS * (len(words) // 4)
        return all(bounds[i][0] <= word <= bounds[i][1] for i, word in enumerate(words))
    arms = range(1, len(words), 2)  # Each has its plays, then its arrivals.
    return learner == frames.CUCB and all(0 <= words[i + 1] <= words[i] <= words[0] <= 1 << 30 for i in arms)


def _identity(config: Config) -> bytes:
    top = config.dbm[0] & 0xFF
    return bytes((_FORMAT, config.region.code, config.channels, top, len(config.dbm)))
