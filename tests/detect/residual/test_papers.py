import itertools
import math

import numpy as np
import pytest
from pydantic import ValidationError

from gridsentry import InputError
from gridsentry.detect.residual.statistics.chain import Chain, threshold_for_deadline
from gridsentry.detect.residual.statistics.glr import Glr, GlrSettings
from gridsentry.detect.residual.statistics.rao import RaoSettings
from gridsentry.detect.residual.statistics.statistic import Scope
from gridsentry.evaluate.residual.huang import simulated_performance
from gridsentry.site.fitting.history import fit_history
from gridsentry.site.plan import Plan
from tests.support import (
    alarms_of,
    assert_found_and_nothing_else,
    attack,
    fitted_plan,
    simulated,
    with_settings,
)

AS_PRINTED = GlrSettings(centred=False, clip=0)


def glr(residual):
    meters = residual.shape[1]
    return Glr(AS_PRINTED, Scope(meters, meters)).update(
        residual, np.ones_like(residual), np.ones(meters, bool)
    )


def exhaustive(residual, gamma=2):
    """Equations 12 and 13: a chart for every set of meters."""
    size = np.abs(residual)
    steps = np.where(size >= gamma, size**2 / 2, size * gamma - gamma**2 / 2)
    sets = np.array(list(itertools.product([0, 1], repeat=residual.shape[1]))[1:])
    charts = np.zeros(len(sets))
    return np.array([(charts := np.maximum(charts + sets @ row, 0)).max() for row in steps])


@pytest.mark.parametrize("seed", range(5))
def test_glr_bounds_the_exhaustive_test_and_alarms_with_it(seed):
    residual = 0.8 * np.random.default_rng(seed).standard_normal((120, 7))
    residual[100:, [1, 4]] += [3, -2.5]
    ours, reference = glr(residual), exhaustive(residual)
    assert (ours >= reference - 1e-9).all()
    assert 100 <= (ours >= 25).argmax() <= (reference >= 25).argmax() <= (ours >= 25).argmax() + 2


def test_with_one_meter_glr_is_the_exhaustive_test():
    residual = 1.5 * np.random.default_rng(0).standard_normal((200, 1))
    assert glr(residual) == pytest.approx(exhaustive(residual))


def test_a_gamma_that_must_alarm_is_refused():
    with pytest.raises(ValidationError, match="must alarm"):
        GlrSettings(gamma=1.5)


def test_the_chain_is_within_five_percent_of_simulation():
    chain = Chain(10, 20.0)
    period, delay, misses = simulated_performance(
        10, 20.0, 4.0, 8, 20_000, np.random.default_rng(0)
    )
    assert chain.false_alarm_period == pytest.approx(period.mean(), rel=0.05)
    assert chain.mean_delay(4.0) == pytest.approx(delay.mean(), rel=0.05)
    assert chain.miss_ratio(4.0, 8) == pytest.approx(misses.mean(), rel=0.05)


def test_the_threshold_for_a_deadline_just_meets_it():
    threshold = threshold_for_deadline(10, 9.0, 10, 0.05)
    assert (
        Chain(10, threshold).miss_ratio(9.0, 10)
        <= 0.05
        < Chain(10, threshold + 0.1).miss_ratio(9.0, 10)
    )


def test_a_deadline_is_a_setting_of_a_central_site():
    rao = {"deadline_scans": 10, "attack_sigmas": 5}
    simulation = simulated(
        history="6h", site={"projection": "central", "detectors": ["rao"], "rao": rao}
    )
    plan = fitted_plan(simulation)
    degrees = plan.models.area(plan.scoring_lanes[0]).variance[:82].sum()
    chain = Chain(degrees, plan.thresholds["rao"] * math.sqrt(2 * degrees))
    assert chain.miss_ratio(25, 10) == pytest.approx(0.05, abs=0.005)
    spread = Plan(simulation.site.with_settings(projection="overlap"))
    with pytest.raises(InputError, match='needs projection = "central"'):
        _ = spread.thresholds
    with pytest.raises(InputError, match="no threshold meets"):
        _ = with_settings(plan, rao=RaoSettings(deadline_scans=1, attack_sigmas=0.1)).thresholds


@pytest.mark.parametrize("projection", ["overlap", "central", "admm"])
@pytest.mark.slow
def test_each_statistic_works_on_a_site_fitted_with_the_defaults(projection):
    offset = attack(meters=["P 4-5/1"], sigmas=7)
    simulation = simulated(attack=[offset], site={"projection": projection})
    plan = fitted_plan(simulation)
    for detector in ("signed", "glr", "rao"):
        alarms = alarms_of(simulation, with_settings(plan, detectors=[detector]))
        assert_found_and_nothing_else(simulation, alarms)
        assert (alarms[0].detector, alarms[-1].state) == (detector, "cleared")


@pytest.mark.slow
def test_one_step_triggering_is_a_setting_and_is_slower():
    def raised_at(one_step):
        wide = attack("spread", count=8, sigmas=7)
        simulation = simulated(areas=1, attack=[wide], site={"signed": {"one_step": one_step}})
        return alarms_of(simulation, Plan(fit_history(simulation.site, simulation.history)))[0].time

    assert raised_at(one_step=True) > raised_at(one_step=False)
