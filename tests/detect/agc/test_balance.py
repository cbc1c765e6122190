import numpy as np
import pytest

from gridsentry.detect.agc.balance import Balance
from gridsentry.detect.standalone import Setup
from gridsentry.evaluate.agc import trials
from gridsentry.state import pack, unpack
from tests.support import alarms_of, assert_found_and_nothing_else, bundled, raised


@pytest.mark.parametrize(
    ("attack", "seconds"),
    [("f1 ramp", 6), ("slow f1 ramp", 16), ("pulse", 1.5), ("Pref ramp", 2), ("ACE scaling", 100)],
)
def test_the_papers_attacks_are_found_in_time_with_low_noise(attack, seconds):
    random = np.random.default_rng(0)
    runs = [trials.attacked(attack, "low", random) for _ in range(5)]
    assert np.median([trials.delay(run, trials.balance_alarms(run)) for run in runs]) <= seconds


def test_only_a_second_source_shows_the_coordinated_ramp():
    alone, checked = (
        trials.attacked("coordinated ramp", "low", np.random.default_rng(0), second_source=sources)
        for sources in ([], ["2"])
    )
    assert not len(trials.balance_alarms(alone))
    assert trials.delay(checked, trials.balance_alarms(checked)) < 10


@pytest.mark.parametrize("system", trials.AREAS)
@pytest.mark.parametrize("interval", [0.2, 2, 4])
@pytest.mark.parametrize("errors", [{"hz": 0, "mw": 0}, {"mw": 1, "dropout": 0.03}])
def test_load_steps_and_volatility_do_not_alarm(system, interval, errors):
    random, seconds = np.random.default_rng(1), 1800 * max(interval, 1)
    events = trials.nuisances(system, seconds, random)
    run = trials.played(system, "low", seconds, random, interval, event=events, errors=errors)
    assert not len(trials.balance_alarms(run))


@pytest.mark.parametrize("noise", trials.NOISE)
@pytest.mark.parametrize("column", [0, 2, 4, 5])
def test_a_signal_that_lags_by_a_scan_does_not_alarm_on_load_steps(noise, column):
    random = np.random.default_rng(column)
    events = trials.nuisances("two-area", 1800, random)
    run = trials.played("two-area", noise, 1800, random, event=events, second_source=["1"])
    for scans in (run.history, run.attacked):
        scans.values[:, column] = np.r_[np.nan, scans.values[:-1, column]]
    assert not len(trials.balance_alarms(run))


@pytest.mark.parametrize("meter", ["F 1", "F 2", "F 3", "PREF 2"])
def test_the_false_signal_is_named_first_among_three_areas(meter):
    ramp = {"kind": "ramp", "start": "30s", "duration": "30s", "meters": [meter]}
    ramp["size"] = 1 if meter == "PREF 2" else 0.002
    run = trials.played("three-area", "low", 120, np.random.default_rng(2), attack=[ramp])
    assert_found_and_nothing_else(run, alarms_of(run))


def test_the_bundled_attacks_are_each_found_and_cleared():
    simulation, plan = bundled("agc")
    alarms = alarms_of(simulation, plan)
    assert_found_and_nothing_else(simulation, alarms)
    assert len(raised(alarms)) == sum(alarm.state == "cleared" for alarm in alarms) == 4


@pytest.mark.parametrize("interval", [0.2, 4])
def test_learning_from_the_stream_survives_any_cut_and_restore(interval):
    run = trials.played("two-area", "low", 10, np.random.default_rng(3), interval)
    scans = run.history[:700]
    scans.values[np.random.default_rng(4).random(scans.values.shape) < 0.02] = np.nan
    settings = Balance.Settings(warm_up_scans=300)
    setup = Setup(run.site.network, run.site.meters, run.pace, 1.0, settings)
    whole, parts = Balance(setup, None).score(scans.times, scans.values)[0], []
    saved = pack(Balance(setup, None).snapshot())
    for first in range(0, 700, 13):
        detector, block = Balance(setup, None), scans[first : first + 13]
        detector.restore(unpack(saved))
        parts.append(detector.score(block.times, block.values)[0])
        saved = pack(detector.snapshot())
    assert np.isfinite(whole[400:]).mean() > 0.9
    np.testing.assert_allclose(np.vstack(parts), whole, atol=1e-8)
