import pytest

from tests.replay.samples import lines, replay
from tests.sim.command import cdlora

__all__ = ["cdlora", "read"]


@pytest.fixture
def read(tmp_path):
    """Replay bytes, a text, or a list of events."""

    def read(content, **options):
        content = lines(content) if isinstance(content, list) else content
        path = tmp_path / "events.log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return replay(path, **options)

    return read
