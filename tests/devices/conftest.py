import pytest

from tests.devices.tools import C_SOURCES, SANITIZE, WARNINGS, C, program, run


@pytest.fixture(scope="session")
def sanitized_sdk(tmp_path_factory):
    """The C SDK's object files, built with ASan and UBSan."""
    folder = tmp_path_factory.mktemp("sdk")
    flags = ["-std=c99", "-pedantic", *WARNINGS, *SANITIZE, f"-I{C / 'include'}"]
    run(program("gcc", "Debian's gcc"), *flags, "-c", *C_SOURCES, cwd=folder)
    return sorted(folder.glob("*.o"))
