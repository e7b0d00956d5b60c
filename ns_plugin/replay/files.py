"""The files behind a path: in folders, in zip and tar archives, and under compression."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple, cast

from ns_plugin.errors import InputError

STDIN = "-"
#: Archives and compression around one file, as in a zip of a tar.gz of gzipped logs; and folders in folders.
MAX_LAYERS, MAX_FOLDER_DEPTH = 4, 100
#: A zip's list of files has to be held in memory. This is about 100,000 of them.
MAX_ZIP_INDEX_BYTES = 8 << 20
#: A zip's list is at its end, so one that is piped in or packed again is copied to disk first.
MAX_ZIP_COPY_BYTES = 1 << 30
MAX_TAR_HEADER_BYTES = 1 << 20
#: Enough to hold tar's signature.
_HEAD_BYTES = 512
_PIECE_BYTES = 1 << 16
_SORTED_AT_ONCE = 1000
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
#: Spreadsheets are zips too, and hold one of these.
_OFFICE_PARTS = ("[Content_Types].xml", "mimetype")


class Peeked(io.RawIOBase):
    """A stream whose first bytes are known and still to be read. A pipe cannot seek back."""

    def __init__(self, stream: Any) -> None:
        self._read = getattr(stream, "read1", stream.read)
        self.head = b""
        while len(self.head) < _HEAD_BYTES and (more := self._more(_HEAD_BYTES - len(self.head))):
            self.head += more
        self._ahead = self.head

    def _more(self, size: int) -> bytes:
        try:
            return cast(bytes, self._read(size))
        except EOFError:  # A compressed file that is still being written: keep what came before the cut.
            self._read = lambda size: b""
            return b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._ahead[: len(buffer)] or self._more(len(buffer))
        self._ahead = self._ahead[len(data) :]
        buffer[: len(data)] = data
        return len(data)


class LogFile(NamedTuple):
    """One file, which must be read before the next is asked for."""

    name: str
    stream: Peeked


class _SizeLimited:
    """A file that refuses to give more than `allowance` bytes, while that is set."""

    def __init__(self, file: Any, refusal: str) -> None:
        self._file, self._refusal = file, refusal
        self.allowance: int | None = None

    def read(self, size: int = -1) -> bytes:
        if self.allowance is None:
            return cast(bytes, self._file.read(size))
        data = self._file.read(self.allowance + 1 if size < 0 else min(size, self.allowance + 1))
        self.allowance -= len(data)
        if self.allowance < 0:
            raise InputError(self._refusal)
        return cast(bytes, data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


class _Pipe:
    """Standard input, where Ctrl-C is how `mosquitto_sub | cdlora replay -` ends."""

    def __init__(self) -> None:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to standard input: pipe a log in, or name a file")
        self._ended = False

    def read(self, size: int) -> bytes:
        if not self._ended:
            with suppress(KeyboardInterrupt):
                return cast(io.BufferedIOBase, sys.stdin.buffer).read1(size)
        self._ended = True
        return b""


def display_name(source: str) -> str:
    return "standard input" if source == STDIN else source


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns what can go wrong in reading a file into one line that names it."""
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, UnicodeDecodeError) as error:
        raise InputError(f"{name} is an archive that is damaged or cut short ({error})") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"its compression is damaged ({error})"
        raise InputError(f"cannot read {name}: {cause}") from None


def log_files(source: str) -> Iterator[LogFile]:
    """Every file that a path, or `STDIN`, is or holds. Nothing is unpacked to disk under its own name."""
    name = os.fspath(display_name(source))
    with reading(name):
        if source == STDIN:
            yield from _unpacked(name, Peeked(_Pipe()), 0)
        elif os.path.isdir(source):
            yield from _in_folder(name, 0)
        else:
            with open(source, "rb") as file:
                yield from _unpacked(name, Peeked(file), 0, file if file.seekable() else None)


def _is_hidden(path: str) -> bool:
    """Such as `.git`, and what macOS adds to a zip."""
    return any(part == "__MACOSX" or (part[0] == "." and part != "..") for part in PurePosixPath(path).parts)


def _in_folder(path: str, depth: int) -> Iterator[LogFile]:
    """Links to folders are not followed, as they may go round in a circle."""
    if depth > MAX_FOLDER_DEPTH:
        raise InputError(f"{path} is nested more than {MAX_FOLDER_DEPTH} folders deep")
    with reading(path), os.scandir(path) as entries:
        while batch := sorted(itertools.islice(entries, _SORTED_AT_ONCE), key=lambda entry: entry.name):
            for entry in batch:
                if _is_hidden(entry.name):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    yield from _in_folder(entry.path, depth + 1)
                elif entry.is_file():
                    yield from log_files(entry.path)


def _unpacked(name: str, stream: Peeked, layers: int, on_disk: IO[bytes] | None = None) -> Iterator[LogFile]:
    if layers > MAX_LAYERS:
        raise InputError(f"{name} is nested in more than {MAX_LAYERS} archives or compressions: unpack it")
    opener = next((each for magic, each in _COMPRESSED.items() if stream.head.startswith(magic)), None)
    with reading(name):
        if stream.head[257:262] == b"ustar" and b"\0" in stream.head[:257]:
            yield from _in_tar(name, stream, layers + 1)
        elif opener is not None:
            yield from _unpacked(name, Peeked(opener(io.BufferedReader(stream))), layers + 1)
        elif stream.head.startswith(_ZIP):
            with ExitStack() as stack:
                file = on_disk or _copy(name, stream, stack.enter_context(tempfile.TemporaryFile()))
                yield from _in_zip(name, file, layers + 1)
        else:
            yield LogFile(name, stream)


def _copy(name: str, stream: Peeked, file: IO[bytes]) -> IO[bytes]:
    while data := stream.read(_PIECE_BYTES):
        if file.write(data) and file.tell() > MAX_ZIP_COPY_BYTES:
            raise InputError(
                f"{name} is a zip of over {MAX_ZIP_COPY_BYTES >> 30} GiB: give it as a plain file"
            )
    return file


def _in_zip(name: str, file: IO[bytes], layers: int) -> Iterator[LogFile]:
    limited = _SizeLimited(file, f"{name} lists too many files for a zip: unpack it, or use tar")
    limited.allowance = MAX_ZIP_INDEX_BYTES
    try:
        with zipfile.ZipFile(cast(IO[bytes], limited)) as archive:
            limited.allowance = None
            if any(part in archive.NameToInfo for part in _OFFICE_PARTS):
                file.seek(0)
                yield LogFile(name, Peeked(file))
                return
            for member in archive.infolist():
                if member.filename.endswith("/") or _is_hidden(member.filename):
                    continue
                if member.flag_bits & 1:
                    raise InputError(f"{name} is an archive with a password: unpack it first")
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    # zipfile would expand a block of bzip2 or LZMA in memory, however large.
                    raise NotImplementedError("a compression other than deflate")
                with archive.open(member) as stream:
                    yield from _unpacked(f"{name}/{member.filename}", Peeked(stream), layers)
    except NotImplementedError as error:
        raise InputError(f"{name} is an archive that uses {error}: unpack it first") from None


def _in_tar(name: str, stream: Peeked, layers: int) -> Iterator[LogFile]:
    limited = _SizeLimited(
        stream, f"{name} is an archive with a header of over {MAX_TAR_HEADER_BYTES:,} bytes"
    )
    limited.allowance = MAX_TAR_HEADER_BYTES
    try:
        with tarfile.open(fileobj=cast(IO[bytes], limited), mode="r|") as archive:
            while (member := archive.next()) is not None:
                limited.allowance = None
                archive.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
                if member.isfile() and not _is_hidden(member.name):
                    yield from _unpacked(f"{name}/{member.name}", Peeked(archive.extractfile(member)), layers)
                # What is left of this file lies before the next header.
                unread = archive.offset - archive.fileobj.tell()
                limited.allowance = MAX_TAR_HEADER_BYTES + unread
    except RecursionError:
        raise InputError(f"{name} is an archive whose headers are nested too deeply") from None
