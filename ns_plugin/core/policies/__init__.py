"""The ways of choosing a device's setting."""

from typing import Protocol

from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.policies import bayes, cucb


class Policy(Protocol):
    def credit(self, arms: Arms, setting: Setting, delivered: int, lost: int) -> None:
        """Learn from frames that are known to have been sent with `setting`."""

    def choose(self, arms: Arms) -> tuple[Setting | None, int]:
        """The setting to use, and the frames after which to be asked again. It changes nothing.

        None has no opinion yet, which leaves a device that we have not taken over to stock ADR.
        """


BY_NAME: dict[str, Policy] = {"bayes": bayes, "cucb": cucb}
