"""The C SDK on a Cortex-M0+. `pytest -s` prints the figures."""

import re

import pytest

from tests.devices.tools import C_SOURCES, HERE, WARNINGS, C, program, run

TARGET = ["-mcpu=cortex-m0plus", "-mthumb", "-Os", "-ffunction-sections", "-fdata-sections"]


def arm(tool, *arguments, **options):
    return run(program(f"arm-none-eabi-{tool}", "Debian's gcc-arm-none-eabi"), *arguments, **options)


def public_names():
    """Every function, region and radio that the header declares."""
    header = re.sub(r"/\*.*?\*/", "", (C / "include/cdlora.h").read_text(), flags=re.S)
    return {name for name in re.findall(r"\bcdlora_\w+(?=[(,;])", header) if not name.endswith("_t")}


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The whole API linked with what it draws from libgcc and newlib-nano, and no start-up code."""
    folder = tmp_path_factory.mktemp("arm")
    flags = [*TARGET, "-std=c99", *WARNINGS, "-fcallgraph-info=su", f"-I{C / 'include'}"]
    arm("gcc", *flags, "-c", *C_SOURCES, HERE / "c/firmware.c", cwd=folder)
    keep = [f"-Wl,--require-defined={name}" for name in [*public_names(), "node", "config"]]
    link = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections,--entry=cdlora_init", *keep]
    arm("gcc", *TARGET, *link, *sorted(folder.glob("*.o")), "-o", folder / "sdk.elf")
    return folder / "sdk.elf"


def test_fits_12_kb_of_flash_and_640_bytes_of_ram(image):
    assert {"cdlora_init", "cdlora_restore", "cdlora_us915", "cdlora_sx1262"} <= public_names()
    text, data, bss = map(int, arm("size", image).splitlines()[1].split()[:3])
    print(f"\nflash {text + data} bytes, RAM {data + bss} bytes")
    assert text + data <= 12 * 1024
    assert 0 < data + bss <= 640


def test_uses_no_heap_and_no_floating_point(image):
    listing = arm("nm", *image.parent.glob("*.o"))
    outside = set(re.findall(r" U (\w+)", listing)) - set(re.findall(r"\w+ [A-Z] (\w+)", listing))
    allowed = r"mem(cpy|set|cmp)|__aeabi_(u?idiv(mod)?|u?ldivmod|lmul|ll?s[lr]|lasr)|__gnu_thumb1_case_\w+"
    assert {name for name in outside if not re.fullmatch(allowed, name)} == set()
    assert not re.search(r"alloc|sbrk", arm("nm", image))


def test_the_stack_is_bounded(image):
    graph = "".join(path.read_text() for path in image.parent.glob("*.ci"))
    assert "dynamic" not in graph and "indirect_call" not in graph
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def deepest(name, callers=()):
        assert name not in callers, f"{name} is recursive"
        below = (deepest(callee, (*callers, name)) for caller, callee in calls if caller == name)
        return int(frames.get(name, 0)) + max(below, default=0)

    stack = max(deepest(name) for name in public_names())
    print(f"\nstack {stack} bytes")
    assert 0 < stack <= 512
