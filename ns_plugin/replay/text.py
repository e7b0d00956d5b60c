"""A log file's text, piece by piece, whatever its encoding."""

import codecs
import io
from collections.abc import Iterable, Iterator

from ns_plugin.replay.files import STDIN, LogFile, display_name, log_files, reading
from ns_plugin.textfile import detect_encoding

__all__ = ["STDIN", "decoded", "display_name", "lines", "pieces"]

_PIECE_BYTES = 1 << 16


def decoded(file: LogFile) -> Iterator[str]:
    """One file's text, with plain line ends.

    Only names hold more than ASCII, so a legacy code page costs letters and no figure. Its bytes are kept
    as surrogates, since `objects` may need them to find where a name ends.
    """
    encoding = detect_encoding(file.stream.head)
    letters = codecs.getincrementaldecoder(encoding)("surrogateescape" if "8" in encoding else "replace")
    decoder = io.IncrementalNewlineDecoder(letters, translate=True)
    with reading(file.name):
        while data := file.stream.read(_PIECE_BYTES):
            yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def pieces(source: str) -> Iterator[str]:
    """The text of all that a path, or `STDIN`, holds."""
    for file in log_files(source):
        yield from decoded(file)


def lines(text: Iterable[str], longest: int) -> Iterator[str]:
    """Lines with their ends. A line over `longest` is cut into parts, the first of which is over it too."""
    rest = ""
    for piece in text:
        *whole, rest = (rest + piece).split("\n")
        yield from (line + "\n" for line in whole)
        if len(rest) > longest:
            yield rest
            rest = ""
    if rest:
        yield rest
