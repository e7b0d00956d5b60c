from tests.control.conftest import cdlora
from tests.replay.conftest import read

__all__ = ["cdlora", "read"]
