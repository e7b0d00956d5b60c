"""A PostgreSQL of the test's own, on loopback."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.servers import wait_for

#: Popen's own `user` needs a full fork, and gRPC's threads then sometimes abort the child.
_AS_NOBODY = "import os, pwd, sys; os.setuid(pwd.getpwnam('nobody')[2]); os.execv(sys.argv[1], sys.argv[1:])"


def _programs():
    """The folder of the server's programs. Debian keeps them off PATH."""
    on_path = shutil.which("initdb")
    found = [Path(on_path).resolve()] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        pytest.skip("this ChirpStack is a PostgreSQL build: install postgresql")
    return found[-1].parent


def dsn(port):
    return f"postgres://chirpstack@127.0.0.1:{port}/postgres?sslmode=disable"


def query(port, sql):
    command = [_programs() / "psql", "-XqAt", dsn(port), "-c", sql]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@contextlib.contextmanager
def postgres(port):
    """An empty database at `dsn(port)`, with the extension that ChirpStack needs."""
    programs = _programs()
    # PostgreSQL refuses to run as root, and another user cannot enter pytest's folders.
    with tempfile.TemporaryDirectory(prefix="cdlora-postgres-") as folder, tempfile.TemporaryFile() as log:
        launcher, options = [], {"cwd": folder, "stdout": log, "stderr": log}
        if os.getuid() == 0:
            shutil.chown(folder, "nobody")
            launcher = [sys.executable, "-ISc", _AS_NOBODY]

        def said():
            log.seek(0)
            return log.read().decode(errors="replace")

        def succeeds(program, *arguments):
            return subprocess.run([*launcher, programs / program, *arguments], **options).returncode == 0

        def ready():
            assert server.poll() is None, f"PostgreSQL exited:\n{said()}"
            return succeeds("psql", "-X", dsn(port), "-c", "create extension if not exists pg_trgm")

        new = ["--username=chirpstack", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]
        assert succeeds("initdb", "-D", "data", *new), said()
        command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with subprocess.Popen([*launcher, *command], **options) as server:
            try:
                wait_for(ready, 60, "PostgreSQL")
                yield
            finally:
                server.send_signal(signal.SIGQUIT)  # Unlike SIGKILL, this ends its children too.
