from tests.sim.command import cdlora

__all__ = ["cdlora"]
