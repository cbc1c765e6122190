import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, logm

from gridsentry.detect.agc.drift import SlidingMoments, drift_per_scan, logarithm
from gridsentry.evaluate.agc import trials


@pytest.mark.parametrize("size", [0.02, 0.6])
def test_the_logarithm_is_scipys_whether_the_series_is_quick_or_not(size):
    matrices = expm(size * np.random.default_rng(0).standard_normal((10, 5, 5)))
    np.testing.assert_allclose(logarithm(matrices), [logm(m).real for m in matrices], atol=1e-7)


@given(st.integers(2, 400), st.integers(1, 500))
def test_sliding_moments_are_those_of_the_window(length, block):
    rows = 60 + 0.01 * np.random.default_rng(length).standard_normal((900, 2))
    moments = SlidingMoments(length, 2)
    for first in range(0, len(rows), block):
        found = list(moments.push(rows[first : first + block]))
    _, mean, covariance = found[-1]
    np.testing.assert_allclose(mean[-1], rows[-length:].mean(axis=0))
    np.testing.assert_allclose(covariance[-1], np.cov(rows[-length:].T, bias=True), atol=1e-12)


def test_the_estimate_has_the_papers_coefficients():
    run = trials.played("two-area", "none", 1, np.random.default_rng(0))
    scans = run.deviations(run.history)
    drift = drift_per_scan(np.cov(np.hstack([scans[:-1], scans[1:]]).T)[None])[0] / 0.2
    watched = drift[[2, 2, 3, 3, 4, 4], [0, 4, 1, 4, 0, 1]]
    assert watched == pytest.approx([-0.3 * 20.6, -0.3, -0.3 * 16.9, 0.3, 2, -2], rel=0.03)


@pytest.mark.parametrize(("system", "entries"), [("two-area", 6), ("three-area", 11)])
def test_it_watches_the_set_point_and_tie_line_rows(system, entries):
    run = trials.played(system, "none", 100, np.random.default_rng(0), second_source=["1"])
    scores = trials.fitted("ou-mle", run).score(run.attacked.times, run.attacked.values)
    assert scores.shape[1] == entries
    assert np.isfinite(scores[310:]).all()


def test_without_noise_it_finds_the_ramp_in_seconds_and_flags_few_clean_scans():
    random = np.random.default_rng(0)
    runs = [trials.attacked("f1 ramp", "none", random) for _ in range(3)]
    delays = [trials.delay(r, r.attacked.times[trials.ou_mle_scores(r) > 4]) for r in runs]
    assert np.median(delays) < 4
    assert (
        0
        < np.mean(trials.ou_mle_scores(trials.played("two-area", "none", 3600, random)) > 4)
        < 0.02
    )
