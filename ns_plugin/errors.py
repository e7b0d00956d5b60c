"""The two kinds of mistake that are not bugs: the operator's and a peer's."""


class InputError(Exception):
    """The operator gave us something unusable. The message is one line with the cause and the fix."""


class MalformedEvent(Exception):
    """A peer sent an event that cannot be understood. It is counted and skipped."""
