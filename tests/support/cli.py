"""The `cdlora` command, run in this process through its real entry point."""

import contextlib
import io
from typing import NamedTuple
from unittest import mock

import pytest
import structlog

from ns_plugin.cli.main import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str


def cdlora(*arguments):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    logging = structlog.get_config()
    with (
        mock.patch("sys.argv", ["cdlora", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    structlog.configure(**logging)
    return Ran(ended.value.code or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def refusal(*arguments):
    """The one line with which the command turns down bad input."""
    code, out, err = cdlora(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1), (out, err)
    return err
