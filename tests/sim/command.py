"""`cdlora` as a fixture."""

import pytest

from tests.support import cli


@pytest.fixture
def cdlora(monkeypatch, tmp_path):
    """Run it in an empty folder: (exit code, standard output, standard error)."""
    monkeypatch.chdir(tmp_path)
    return cli.cdlora
