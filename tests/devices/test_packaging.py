"""The SDK installs alone: with pip, CMake and PlatformIO's manifest."""

import json
import re
import sys
import zipfile
from importlib.metadata import distributions

import pytest

import node_sdk
from tests.devices.tools import SDK, C, program, run


def test_the_wheel_holds_the_sdk_alone_and_needs_nothing(tmp_path):
    pytest.importorskip("hatchling")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=SDK)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
        files = {name for name in archive.namelist() if ".dist-info/" not in name}

    modules = [path.relative_to(SDK.parent) for path in [*SDK.glob("*.py"), *SDK.glob("adapters/*.py")]]
    assert files == {"node_sdk/py.typed", *(path.as_posix() for path in modules)}
    (installed,) = distributions(path=[str(site)])
    assert installed.version == node_sdk.__version__
    assert [need for need in installed.requires if "extra ==" not in need] == []

    imports = ", ".join(".".join(path.with_suffix("").parts) for path in modules)
    script = f"import sys; sys.path.insert(0, '.'); import {imports}; print(node_sdk.__file__)"
    assert run(sys.executable, "-I", "-S", "-c", script, cwd=site).startswith(str(site))


def test_cmake_builds_the_library_and_an_example_that_learns(tmp_path):
    cmake = program("cmake", "Debian's cmake")
    run(cmake, "-S", C, "-B", tmp_path, "-DCDLORA_MAX_CHANNELS=16")
    run(cmake, "--build", tmp_path)
    uplinks = re.findall(r"channel (\d+), SF(\d+), (\d+) dBm", run(tmp_path / "cdlora_minimal"))
    first, last = ([int(number) for number in uplinks[at]] for at in (0, -1))
    assert first[0] == 0 and last[0] != 0, "channel 0 is dead"
    assert last[1] == 7 < first[1] and last[2] < first[2]


def test_the_manifests_agree_with_the_sources():
    manifest = json.loads((C / "library.json").read_text())
    assert manifest["version"] == node_sdk.__version__
    assert f"project(cdlora VERSION {node_sdk.__version__} " in (C / "CMakeLists.txt").read_text()
    build = manifest["build"]
    assert list((C / build["srcDir"]).glob("*.c"))
    folders = [build["includeDir"], *(flag.removeprefix("-I") for flag in build["flags"])]
    for header in manifest["headers"]:
        assert any((C / folder / header).is_file() for folder in folders), header
