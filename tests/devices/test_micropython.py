"""The Python SDK under a real MicroPython."""

import sys

from tests.devices.tools import HERE, ROOT, SDK, micropython, run

WORKLOAD = f"exec(open({str(HERE / 'workload.py')!r}).read())"


def test_makes_the_same_decisions_frames_and_saved_state_as_cpython():
    expected = run(sys.executable, "-c", WORKLOAD, cwd=ROOT)
    for sign in ("mode=0", "mode=1", "mode=2", "learner=2", "fallback=True", "restored True", "sf=12"):
        assert sign in expected, "the workload has to reach this"
    found = run(micropython(), "-X", "heapsize=192k", "-c", WORKLOAD, cwd=ROOT)
    for line, wanted in zip(found.splitlines(), expected.splitlines(), strict=True):
        assert line == wanted


def test_every_module_imports():
    paths = [path for path in [*SDK.glob("*.py"), *SDK.glob("adapters/*.py")] if path.stem != "__init__"]
    names = ", ".join(".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths)
    script = f"import sys, {names}; print(sys.implementation.name)"
    assert run(micropython(), "-c", script, cwd=ROOT).strip() == "micropython"


def test_a_node_and_its_code_take_under_80_kb_of_heap():
    script = """
import gc
gc.collect()
before = gc.mem_alloc()
from node_sdk import config, node, regions
device = node.Node(config.Config(regions.EU868, mode=2))
gc.collect()
print(gc.mem_alloc() - before)
"""
    used = int(run(micropython(), "-c", script, cwd=ROOT))
    print(f"\nheap {used} bytes")
    assert used < 80 * 1024
