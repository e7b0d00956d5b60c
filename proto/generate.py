"""Write the Python code for control.proto: `python proto/generate.py [ROOT]`.

The generators are pinned in pyproject.toml. Their output refuses to load on a grpcio or protobuf older
than their own, so raise a pin only together with those two floors.
"""

import sys
import sysconfig
from importlib.resources import files
from pathlib import Path

from grpc_tools import protoc

HERE = Path(__file__).resolve().parent
PACKAGE = "ns_plugin/control/v1"


def generate(root: Path) -> int:
    scripts = Path(sysconfig.get_path("scripts"))
    return protoc.main(
        [
            "protoc",
            f"-I{PACKAGE}={HERE}",
            f"-I{files('grpc_tools') / '_proto'}",
            *(f"--plugin=protoc-gen-{name}={scripts}/protoc-gen-{name}" for name in ("mypy", "mypy_grpc")),
            *(f"--{kind}_out={root}" for kind in ("python", "grpc_python")),
            *(f"--{kind}_out=quiet:{root}" for kind in ("mypy", "mypy_grpc")),
            f"{PACKAGE}/control.proto",
        ]
    )


if __name__ == "__main__":
    sys.exit(generate(Path(sys.argv[1]) if sys.argv[1:] else HERE.parent))
