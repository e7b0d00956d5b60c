"""`cdlora` run in this process, which saves each test the imports."""

import sys

import pytest

from ns_plugin.cli.main import main


@pytest.fixture
def cdlora(monkeypatch, capsys, tmp_path):
    """Run it in an empty folder: (exit code, standard output, standard error)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cdlora", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return (ended.value.code or 0, *capsys.readouterr())

    return run
