import numpy as np
import pytest

from gridsentry.evaluate.agc import baselines, trials
from gridsentry.evaluate.agc.autoencoder import lstm_autoencoder
from gridsentry.evaluate.agc.comparison import alarm_scans, threshold_for


@pytest.fixture(scope="module")
def clean():
    return trials.played("two-area", "low", 900, np.random.default_rng(0))


@pytest.mark.parametrize("baseline", [baselines.unknown_input_observer, baselines.kalman_cusum])
def test_the_model_based_baselines_find_a_pulse_at_once(clean, baseline):
    scorer, run = baseline(clean), trials.attacked("pulse", "low", np.random.default_rng(1))
    assert trials.delay(run, run.attacked.times[scorer(run) > scorer(clean).max()]) < 1


def test_the_ramp_drags_the_frequency_down_and_stays_under_the_ace_rule(clean):
    run = trials.attacked("f1 ramp", "low", np.random.default_rng(1))
    assert run.true[:, 0].min() < 59.5
    assert 0.01 < baselines.ace_rule(clean)(run).max() < 0.1


@pytest.mark.slow
def test_training_lowers_the_autoencoders_error(clean):
    untrained, trained = (
        np.median(lstm_autoencoder(clean, epochs, np.random.default_rng(0))(clean))
        for epochs in (0, 15)
    )
    assert trained < 0.8 * untrained


def test_a_threshold_gives_the_alarms_asked_for():
    scores = np.random.default_rng(0).standard_normal(100_000)
    assert len(alarm_scans(scores, threshold_for(scores, 5))) == 5


def test_a_miss_counts_as_the_longest_delay():
    assert trials.summary([1, 2, np.inf])["delay"] == 2
    assert np.isnan(trials.summary([1, np.inf, np.inf])["delay"])
