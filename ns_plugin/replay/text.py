"""A log file's text, piece by piece, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, cast

from ns_plugin.errors import InputError
from ns_plugin.textfile import detect_encoding

STDIN = "-"
_PIECE_BYTES = 1 << 16
_HEAD_BYTES = 6
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {b"PK\x03\x04": "unzip -p", b"\x28\xb5\x2f\xfd": "zstdcat"}


class _Peeked(io.RawIOBase):
    """A stream whose first bytes are known and still to be read. A pipe cannot seek back."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream = stream
        self.head = self._ahead = stream.read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._ahead[: len(buffer)] or self._stream.read1(len(buffer))
        self._ahead = self._ahead[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def display_name(source: str) -> str:
    return "standard input" if source == STDIN else source


def pieces(source: str) -> Iterator[str]:
    """The text of a path or of `STDIN`, with plain line ends."""
    try:
        with ExitStack() as stack:
            file = _standard_input() if source == STDIN else stack.enter_context(open(source, "rb"))
            yield from _decode(_unpack(_Peeked(file), source))
    except EOFError:
        return  # A compressed file that is still being written is as good as a cut last line.
    except KeyboardInterrupt:
        if source != STDIN:  # There, Ctrl-C is how `mosquitto_sub | cdlora replay -` ends.
            raise
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"its compression is damaged ({error})"
        raise InputError(f"cannot read {display_name(source)}: {cause}") from None


def _standard_input() -> io.BufferedIOBase:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input: pipe a log in, or name a file")
    return cast(io.BufferedIOBase, sys.stdin.buffer)


def _unpack(stream: _Peeked, source: str) -> _Peeked:
    for magic, opener in _PACKED.items():
        if stream.head.startswith(magic):
            return _Peeked(opener(io.BufferedReader(stream)))
    for magic, tool in _FOREIGN.items():
        if stream.head.startswith(magic):
            raise InputError(f"{display_name(source)} is an archive: use `{tool} FILE | cdlora replay -`")
    return stream


def _decode(stream: _Peeked) -> Iterator[str]:
    # Only names can hold more than ASCII, so a wrong code page costs a letter and no figure.
    letters = codecs.getincrementaldecoder(detect_encoding(stream.head))("replace")
    decoder = io.IncrementalNewlineDecoder(letters, translate=True)
    while data := stream.read(_PIECE_BYTES):
        yield decoder.decode(data)
    yield decoder.decode(b"", final=True)
