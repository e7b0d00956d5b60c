import subprocess
import sys

import pytest

from ns_plugin.cli.subcommands import SUBCOMMANDS
from tests.support.cli import cdlora, refusal


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_it_answers_without_the_heavy_libraries(flag):
    command = [sys.executable, "-X", "importtime", "-m", "ns_plugin", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "pydantic", "grpc"}


def test_each_command_is_listed_and_no_flag_shows_a_type():
    listing = cdlora("--help").out
    assert "<bool>" not in listing
    for name in SUBCOMMANDS:
        code, out, _ = cdlora(name, "-h")
        assert f" {name} " in listing and code == 0 and "--help" in out and "<bool>" not in out


def test_a_mistyped_command_gets_a_suggestion():
    assert "Did you mean 'status'?" in refusal("statsu")
