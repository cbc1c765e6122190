import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.detect.latch import Latch
from gridsentry.detect.trigger import LevelTrigger, raisings

STATISTIC = np.array([2.9, 3.0, 1.0, 10.0, 10.0, 6.1, 0.0])


def test_whole_steps_at_once():
    assert LevelTrigger(3).update(STATISTIC).tolist() == [0, 3, 3, 9, 9, 9, 0]


def test_one_step_a_scan_lags():
    assert LevelTrigger(3, one_step=True).update(STATISTIC).tolist() == [0, 3, 3, 6, 9, 9, 6]


def test_the_ceiling_holds():
    assert LevelTrigger(3, ceiling=6).update(np.array([1e300, 7.0])).tolist() == [6, 6]


@given(st.lists(st.floats(0, 1000), min_size=1), st.floats(0.1, 20))
def test_the_level_is_always_within_a_step(values, step):
    levels = LevelTrigger(step).update(np.array(values))
    assert (np.abs(levels - values) <= step * (1 + 1e-9)).all()


def test_an_alarm_must_fall_to_half_before_it_can_be_raised_again():
    assert raisings(np.array([9.0, 10, 5, 10, 4, 10]), 10.0).tolist() == [1, 5]


def test_a_latch_ignores_blips():
    condition = np.array([1, 0, 1, 1, 0, 1, 0, 0], bool)
    assert Latch(2).update(condition) == [(3, True), (7, False)]
