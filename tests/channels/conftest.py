from tests.control.conftest import cdlora

__all__ = ["cdlora"]
