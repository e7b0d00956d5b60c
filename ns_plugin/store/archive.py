"""The backup file: gzip around a signature and a run of MessagePack items, each after its length."""

import contextlib
import gzip
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from ns_plugin.errors import InputError
from ns_plugin.store.codec import FORMAT, NewerFormat

SIGNATURE = b"cdlora backup\n"
MAX_ITEM_BYTES = 64 << 20


class Header(Struct, tag="header"):
    paused: bool


class ShardState(Struct, tag="shard"):
    progress: dict[str, bytes]
    gateways: dict[str, bytes]
    counts: dict[str, bytes]


class Devices(Struct, tag="devices"):
    records: dict[str, bytes]


Item = Header | ShardState | Devices


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Callable[[Item], None]]:
    """Yields the function that adds an item. An older file stays until the new one is whole."""
    try:
        if path.exists() and not (path.is_file() and _is_replaceable(path)):
            raise InputError(f"{path} exists and is not a cdlora backup: choose another name")
        with tempfile.TemporaryDirectory(dir=path.absolute().parent) as folder:
            draft = Path(folder, "draft")
            draft.touch(0o600)
            with draft.open("wb") as raw:
                with gzip.GzipFile("", "wb", 6, raw) as file:
                    file.write(SIGNATURE + bytes([FORMAT]))

                    def add(item: Item) -> None:
                        body = msgspec.msgpack.encode(item)
                        file.write(len(body).to_bytes(4) + body)

                    yield add
                raw.flush()
                os.fsync(raw.fileno())
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _is_replaceable(path: Path) -> bool:
    with contextlib.suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return file.read(len(SIGNATURE)) in (SIGNATURE, b"")
    return False


def read(path: Path) -> Iterator[Item]:
    """Each item. Damage may show only at the end, so read them all once before acting on any."""
    try:
        with gzip.open(path) as file:
            if file.read(len(SIGNATURE)) != SIGNATURE:
                raise gzip.BadGzipFile("Not a gzipped file")
            if (found := int.from_bytes(file.read(1))) > FORMAT:
                raise NewerFormat(found)
            while size := int.from_bytes(file.read(4)):
                if size > MAX_ITEM_BYTES:
                    raise EOFError
                yield msgspec.msgpack.decode(file.read(size), type=Item)
    except (gzip.BadGzipFile, EOFError, zlib.error, msgspec.DecodeError, UnicodeDecodeError) as error:
        if str(error).startswith("Not a gzipped file"):
            raise InputError(f"{path} is not a cdlora backup: give a file from `cdlora export`") from None
        raise InputError(f"{path} is damaged or cut short: use another copy") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
