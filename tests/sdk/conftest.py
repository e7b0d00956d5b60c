import shutil

import pytest

from tests.sdk.console import PythonConsole, RemoteNode, assert_c_agrees, build


@pytest.fixture
def c_console(tmp_path_factory):
    return build(tmp_path_factory.getbasetemp())


@pytest.fixture
def make_node(tmp_path_factory):
    """Makes Python nodes. Afterwards the C SDK is given the same calls, and must answer each alike."""
    consoles = []

    def make(config):
        consoles.append(PythonConsole())
        return RemoteNode(config, consoles[-1])

    yield make
    if shutil.which("gcc"):
        binary = build(tmp_path_factory.getbasetemp())
        assert_c_agrees(binary, [call for console in consoles for call in console.transcript])
