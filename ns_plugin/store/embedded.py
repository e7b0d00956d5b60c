"""A private Valkey that saves to disk, for operators who give no Redis URL."""

import contextlib
import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from ns_plugin.errors import InputError
from ns_plugin.store.valkey import socket_url, supervised

#: A socket's path cannot be much longer. For a deeper data folder it goes under /tmp, and not under
#: TMPDIR, which may be as deep and may differ between two commands that need the same server.
_MAX_SOCKET_PATH = 100
_SHALLOW = Path("/tmp")


@contextlib.contextmanager
def embedded_server(
    data_dir: Path,
    *,
    exclusive: bool,
    durable: bool = True,
    on_failure: Callable[[InputError], None] | None = None,
) -> Iterator[str]:
    """The URL of the server that keeps `data_dir`, started unless another cdlora has it running.

    It listens on no port, only on a socket that is the user's alone. If it dies it is started again, and
    `on_failure` is called, in another thread, once that no longer helps.
    """
    if sys.platform == "win32":
        raise InputError("there is no embedded Redis for Windows: give one with --redis-url")
    import fcntl

    with contextlib.ExitStack() as stack:
        try:
            data_dir = data_dir.resolve()
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = stack.enter_context((data_dir / "lock").open("w"))
            socket = _socket_path(data_dir)
        except OSError as error:
            raise InputError(
                f"cannot keep state in {data_dir} ({error.strerror}): choose another --data-dir"
            ) from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if exclusive:
                raise InputError(f"another cdlora is running on {data_dir}: stop it first") from None
        else:
            if socket.parent != data_dir:
                stack.callback(shutil.rmtree, socket.parent, ignore_errors=True)
            stack.enter_context(supervised(data_dir, socket, durable, on_failure))
        yield socket_url(socket)


def _socket_path(data_dir: Path) -> Path:
    socket = data_dir / "valkey.sock"
    if len(os.fsencode(socket)) <= _MAX_SOCKET_PATH:
        return socket
    folder = _SHALLOW / f"cdlora-{hashlib.sha256(os.fsencode(data_dir)).hexdigest()[:16]}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(0, f"{folder} belongs to another user")
    return folder / socket.name
