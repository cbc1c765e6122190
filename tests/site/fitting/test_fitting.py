from dataclasses import replace

import numpy as np
import pytest

import gridsentry
from gridsentry import InputError
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import Meter
from gridsentry.site.check import moved_most
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.folder import open_site
from gridsentry.site.plan import Plan
from gridsentry.site.timing import learn_timing
from gridsentry.times import DAY, SECOND
from tests.support import (
    alarms_of,
    assert_found_and_nothing_else,
    attack,
    bundled,
    fitted_plan,
    raised,
    simulated,
    with_settings,
)

OFFSET = attack(meters=["P 2-3/1"], sigmas=4)


def test_line_errors_alarm_at_once_until_they_are_fitted():
    simulation = simulated(attack=[OFFSET], errors={"line": 0.05})
    unfitted = Plan(simulation.site, learn_timing(simulation.history, simulation.site.meters))
    assert raised(alarms_of(simulation, unfitted))[0].time < simulation.truth[0].start
    assert_found_and_nothing_else(simulation, alarms_of(simulation))


def test_an_exact_grid_needs_no_fit():
    simulation = simulated(attack=[OFFSET], errors={"line": 0, "gain": 0})
    unfitted = Plan(simulation.site, learn_timing(simulation.history, simulation.site.meters))
    assert_found_and_nothing_else(simulation, alarms_of(simulation, unfitted))


@pytest.mark.parametrize("site", [{"projection": "central"}, {"model": "dc"}, {"overlap_depth": 1}])
@pytest.mark.slow
def test_other_models_and_projections(site):
    simulation = simulated(attack=[OFFSET], site=site)
    assert_found_and_nothing_else(simulation, alarms_of(simulation))


@pytest.mark.slow
def test_rough_noise_is_learned():
    rough = {"correlation": 0.6, "heavy_tails": True, "sigma": 0.3, "spikes": 1e-4}
    simulation = simulated(attack=[OFFSET | {"sigmas": 6}], errors=rough, duration="1d")
    plan = fitted_plan(simulation)
    for learned in plan.site.fit.lanes.values():
        assert learned.conditioning.correlation == pytest.approx(0.6, abs=0.08)
    assert_found_and_nothing_else(simulation, alarms_of(simulation, plan))


@pytest.mark.slow
def test_the_wrong_line_is_the_one_that_moves_most():
    simulation = simulated(case="case39", errors={"line": 0, "gain": 0})
    network, factors = simulation.site.network, np.ones((3, 46))
    factors[1, 5] = 1.1
    wrong = replace(simulation.site, network=network.with_lines_scaled(factors))
    name, change = next(iter(moved_most(Plan(fit_history(wrong, simulation.history)))[0].items()))
    assert name == network.branch_name(5)
    assert change < -0.03


@pytest.mark.slow
def test_an_attack_in_the_history_is_reported_and_not_learned():
    simulation = simulated(attack=[OFFSET])
    column = simulation.site.ids.index("P 2-3/1")
    simulation.history.values[1000:1200, column] += 6
    site = fit_history(simulation.site, simulation.history)
    assert len(site.notes) == 1
    assert "does not look clean: P 2-3/1 from" in site.notes[0]
    assert_found_and_nothing_else(simulation, alarms_of(simulation, Plan(site)))


def test_a_longer_period_gives_a_higher_threshold_with_no_new_fit():
    plans = (with_settings(bundled()[1], false_alarm_period=d * DAY) for d in (1, 30, 3650))
    low, middle, high = (plan.thresholds["signed"] for plan in plans)
    assert low < middle < high


def test_too_little_history_is_refused():
    simulation = bundled()[0]
    with pytest.raises(InputError, match="has 10 scans"):
        fit_history(simulation.site, simulation.history[:10])


@pytest.mark.slow
def test_a_fit_is_kept_whole_and_never_used_on_another_site(tmp_path):
    simulated(history="2h", duration="1h").write(tmp_path)
    site = tmp_path / "site"
    gridsentry.fit(site, tmp_path / "history.csv.gz")
    saved = (site / "fit.npz").read_bytes()
    (tmp_path / "other.csv").write_text("time,a\n2020-01-01,1\n")
    with pytest.raises(InputError, match="matches a meter"):
        gridsentry.fit(site, tmp_path / "other.csv")
    assert (site / "fit.npz").read_bytes() == saved

    meters = (site / "meters.csv").read_text()
    (site / "meters.csv").write_text(meters.replace(",1.0,MW", ",2.0,MW", 1))
    with pytest.raises(InputError, match="changed since this fit"):
        open_site(site)
    (site / "fit.npz").write_bytes(saved[:-100])
    with pytest.raises(InputError, match="damaged"):
        open_site(site)


@pytest.mark.parametrize("phase", [0, 15, 29.99])
@pytest.mark.slow
def test_scans_are_found_whatever_their_phase_and_jitter(phase):
    random = np.random.default_rng(0)
    times = ((phase + 30 * np.arange(500) + random.uniform(-0.2, 0.2, 500)) * SECOND).astype(int)
    (stream,) = learn_timing(
        Recording(times, random.normal(size=(500, 2))), [Meter("a", "v", 0)] * 2
    ).streams
    assert stream.interval == 30 * SECOND
    assert set(np.diff(stream.scan_of(times))) == {1}
