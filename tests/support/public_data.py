"""Public data that is not in the repository. PUBLIC_DATA_DIR names its folder."""

import os
from pathlib import Path

import pytest

VARIABLE = "PUBLIC_DATA_DIR"


def public_data(name):
    """The path of `name` in that folder. Skips the calling test if it is not there."""
    folder = os.environ.get(VARIABLE)
    if not folder or not (path := Path(folder, name)).exists():
        pytest.skip(f"set {VARIABLE} to a folder that holds {name}")
    return path
