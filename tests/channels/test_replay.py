"""`channel_plans` from a log."""

import random

import pytest

from tests.replay.samples import CHANNELS, replay, up
from tests.support.public_data import public_data


def hopping(kept):
    """Six devices. `kept` is the share of frames that arrive on each of some channels."""
    draw = random.Random(1)
    sent = [(f_cnt, number, draw.choice(CHANNELS)) for f_cnt in range(200) for number in range(6)]
    return [
        up(f_cnt, eui=f"{number + 1:016x}", hz=hz)
        for f_cnt, number, hz in sent
        if draw.random() < kept.get(hz, 1)
    ]


@pytest.mark.parametrize("share", [0, 0.1])
def test_two_jammed_channels_are_dropped_even_if_never_heard(read, share):
    jammed_hz = sorted(CHANNELS[index] for index in (1, 4))
    (plan,) = read(hopping(dict.fromkeys(jammed_hz, share)))["channel_plans"]
    assert (plan.region, plan.drop_hz, sorted(plan.keep_hz + jammed_hz)) == (
        "EU868",
        jammed_hz,
        sorted(CHANNELS),
    )
    assert plan.before.pdr == pytest.approx(0.76, abs=0.06) and plan.after.pdr > 0.93
    assert (plan.gaining, plan.losing) == (6, 0)


def test_a_healthy_log_keeps_all(read):
    (plan,) = read(hopping({}))["channel_plans"]
    assert (plan.drop_hz, plan.keep_hz) == ([], sorted(CHANNELS))


def test_the_indoor_device_of_saint_eynard_loses_its_dead_channels():
    (plan,) = replay(public_data("traces") / "saint-eynard/indoor.ndjson.gz")["channel_plans"]
    assert {867_500_000, 868_300_000} <= set(plan.drop_hz) and 867_700_000 in plan.keep_hz
