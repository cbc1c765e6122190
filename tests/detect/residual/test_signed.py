import math

import numpy as np
import pytest

from gridsentry.detect.residual.statistics.signed import Signed, SignedSettings
from gridsentry.detect.residual.statistics.statistic import Scope


def by_the_book(column):
    sums, peak = np.zeros(7), 0.0
    shifts = np.array([0.5, -0.5, 1, -1, 2, -2])
    for value in np.clip(column, -4, 4):
        if not math.isnan(value):
            steps = [*(shifts * value - shifts**2 / 2 - 0.1 * abs(shifts)), 0.375 * value**2 - 1]
            sums = np.maximum(sums + steps, 0)
        peak = max(peak, sums.max())
        if sums.max() < peak - 12:
            sums, peak = np.zeros(7), 0.0
        yield sums.max()


def test_it_follows_its_definition():
    residual = np.random.default_rng(0).standard_normal((400, 5))
    residual[100:200, 1] += 1.5
    residual[150:250, 2] *= 5
    residual[::7, 1] = np.nan
    counted = np.array([True, True, True, False, True])
    statistic = Signed(SignedSettings(), Scope(5, 20)).update(residual, residual, counted)
    evidence = np.array([list(by_the_book(column)) for column in residual.T[counted]])
    assert statistic == pytest.approx(np.maximum(evidence - math.log(20), 0).sum(axis=0))
    assert statistic[199] > 100
    assert statistic[-1] < 3


def test_the_onset_is_where_the_winning_sum_left_zero():
    residual, detector = (
        np.r_[np.zeros(10), np.full(5, -2.0)][:, None],
        Signed(SignedSettings(), Scope(1, 1)),
    )
    detector.update(residual, residual, np.ones(1, bool), 100 + np.arange(15))
    assert detector.onset[-1, 0] == 110
