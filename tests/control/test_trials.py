"""The trial's figures, on fleets whose truth is known."""

import math

import numpy as np
import pytest

from ns_plugin.control.contrast import student_t
from ns_plugin.control.trials import Subject, judge
from ns_plugin.core.arms import Arms
from ns_plugin.core.events import Setting
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.outcome import Outcome
from ns_plugin.core.regions import REGIONS
from ns_plugin.core.state import Device
from ns_plugin.core.trial import Score, keep_score

TRIAL = "centralized 50%"
#: Steering takes a third off each device's loss, of 9% on average, and a fifth off its energy per bit.
PDR_GAIN, EE_RATIO = 0.03, 1.25


def fleet(random, devices, observed=True):
    """Links differ greatly, a few are bad, and some devices send a hundred times as often as others."""
    subjects = []
    for index in range(devices):
        steered = index % 3 == 0
        loss, mj_per_bit = random.beta(0.45, 4.55), math.exp(random.normal(0, 1))
        seen = int(random.binomial(30, 1 - loss)) * observed
        before = (seen, (30 - seen) * observed, 160 * seen, 160 * seen * mj_per_bit)
        frames = int(10 ** random.uniform(1.5, 3.5))
        received = int(random.binomial(frames, 1 - loss * (2 / 3 if steered else 1)))
        mj = 160 * received * mj_per_bit * math.exp(random.normal(0, 0.2)) / (EE_RATIO if steered else 1)
        score = Score(TRIAL, 1, before, 2, False, received, frames - received, 160 * received, mj)
        subjects.append(Subject(score, steered))
    return subjects


def repeat(devices, times, observed=True):
    """For PDR and for EE: the truth, the median estimate, and the share of intervals that hold the truth."""
    random = np.random.default_rng(7)
    trials = [judge(fleet(random, devices, observed)) for _ in range(times)]
    for name, truth in (("pdr_difference", PDR_GAIN), ("ee_ratio", EE_RATIO)):
        found = [getattr(trial, name) for trial in trials]
        yield truth, np.median([e.value for e in found]), np.mean([e.low <= truth <= e.high for e in found])


@pytest.mark.parametrize("observed", [True, False])
def test_the_intervals_hold_the_truth_nineteen_times_in_twenty(observed):
    for truth, median, held in repeat(60, 250, observed):
        assert 0.91 <= held <= 0.99 and median == pytest.approx(truth, rel=0.05, abs=0.005)


def test_observing_first_narrows_the_interval():
    wide, narrow = (judge(fleet(np.random.default_rng(1), 90, seen)).ee_ratio for seen in (False, True))
    assert math.log(narrow.high / narrow.low) < math.log(wide.high / wide.low) / 3


def alike(steered, devices, lost=0, doubt_mj=0.0, frames=100):
    score = Score(TRIAL, 1, (0, 0, 0, 0.0), 2, False, frames - lost, lost, 1000, 100.0, doubt_mj)
    return [Subject(score, steered)] * devices


def test_one_talkative_device_proves_nothing():
    trial = judge(alike(True, 10) + alike(False, 9) + alike(False, 1, lost=500_000, frames=1_000_000))
    assert trial.pdr_difference.low < 0 < trial.pdr_difference.value


def test_a_few_perfect_frames_do_not_prove_a_perfect_link():
    difference = judge(alike(True, 6, frames=2) + alike(False, 6, frames=2)).pdr_difference
    assert difference.low < -0.2 and difference.high > 0.2


def test_a_power_that_was_assumed_is_not_counted_as_a_gain():
    trial = judge(alike(True, 10) + alike(False, 10, doubt_mj=50))
    assert (trial.ee_ratio.low, trial.ee_ratio.value, trial.ee_ratio.high) == pytest.approx((0.5, 0.5, 1))
    assert "power of 10 control devices is unknown" in trial.warnings[-1]


def test_doubt_arises_only_where_stock_adr_may_have_lowered_the_power():
    def doubt(dr, certain):
        device = Device(payload_size=20)
        device.session.setting, device.session.certain = Setting(dr, 0, 1), certain
        arms, score = Arms(device, REGIONS["EU868"], Options(), Network()), None
        for _ in range(2):
            score = keep_score(score, TRIAL, arms, Outcome(received=1, battery_mj=10))
        return score.doubt_mj

    assert 2 < doubt(5, False) < 8 and doubt(5, True) == doubt(3, False) == 0


def test_small_groups_get_no_interval_and_silent_devices_are_named():
    small = judge(alike(True, 4) + alike(False, 40))
    assert not small.HasField("pdr_difference") and not small.HasField("ee_ratio") and small.warnings
    assert not judge([Subject(Score(TRIAL, 1, (0, 0, 0, 0.0)), True)]).steered.HasField("pdr")
    quiet = [subject._replace(silent=True) for subject in alike(True, 40)]
    assert "40 steered and 0 control devices are silent" in judge(quiet + alike(False, 40)).warnings[0]


@pytest.mark.parametrize(("freedom", "tabled"), [(4, 2.776), (9, 2.262), (30, 2.042), (1000, 1.962)])
def test_students_t(freedom, tabled):
    assert student_t(freedom) == pytest.approx(tabled, abs=0.0015)


if __name__ == "__main__":
    for size in (15, 30, 90):
        print(size, "devices:", *(f"{held:.1%}" for _, _, held in repeat(size, 2000)))
