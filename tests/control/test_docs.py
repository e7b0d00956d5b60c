"""The reference pages list what there is."""

import re
import runpy
from pathlib import Path

import pytest
import typer.main

from ns_plugin.cli.main import app
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.core.state import Status
from ns_plugin.service.settings import SECRETS, Settings

DOCS = Path(__file__).parents[2] / "docs"
GENERATOR = runpy.run_path(str(DOCS / "generate.py"))


def rows(page):
    """Each name in the first cell of a table's row -> the other cells."""
    lines = (DOCS / page).read_text(encoding="utf-8").splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| `")]
    return {name: row[1:] for row in cells for name in re.findall("`(.*?)`", row[0])}


@pytest.mark.parametrize("page", GENERATOR["PAGES"])
def test_the_generated_tables_are_current(page):
    text = (DOCS / page).read_text(encoding="utf-8")
    assert "<!--/" in text and GENERATOR["with_tables"](text) == text, "run python docs/generate.py"


def test_every_setting_with_its_default():
    listed = rows("run/settings.md")
    assert listed.keys() == Settings.model_fields.keys()
    for name, field in Settings.model_fields.items():
        default, meaning = listed[name]
        assert ("*Secret.*" in meaning) == (name in SECRETS)
        if isinstance(field.default, int | float):
            assert float(default.strip("`")) == field.default, name
        elif isinstance(field.default, str):
            assert default.strip("`") == field.default, name


def test_every_command():
    assert rows("run/commands.md").keys() == {
        f"cdlora {name}" for name in typer.main.get_command(app).commands
    }


def test_every_method():
    assert rows("operate/api.md").keys() >= set(
        pb.DESCRIPTOR.services_by_name["ControlService"].methods_by_name
    )


def test_every_status():
    assert rows("run/troubleshooting.md").keys() >= set(Status)
