"""ChirpStack's `max_mac_command_error_count` decides how many refusals a device can afford."""

import pytest

from ns_plugin.core.state import Status
from tests.core.rig import Rig


@pytest.mark.parametrize("level", [-5.0, 0.0, 6.0, 9.0])
def test_where_one_refusal_ends_adr_we_risk_none(level):
    rig = Rig(level, quirks={"refused_powers": frozenset({4, 5, 6, 7})}, max_mac_command_error_count=0)
    rig.server.max_refusals = 0
    rig.send(400)
    assert not rig.server.locked_out
    assert "refused" not in [fate for outcome in rig.outcomes for fate in outcome.fates]
    assert rig.pdr(200) > 0.9


def test_a_device_is_locked_out_when_chirpstack_says_so():
    for allowed in (0, 1, 3):
        rig = Rig(25, quirks={"refused_powers": frozenset(range(8))}, max_mac_command_error_count=allowed)
        rig.server.max_refusals = allowed
        for _ in range(100):
            rig.send()
            assert (rig.state.status is Status.LOCKED_OUT) == rig.server.locked_out
