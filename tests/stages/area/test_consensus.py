from functools import cache

import numpy as np
import pytest

from gridsentry.engine.feed import Feed
from gridsentry.engine.local import LocalEngine
from gridsentry.evaluate.residual.admm_rounds import errors_by_round
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Border, Frame, Telemetry
from gridsentry.times import SECOND
from tests.support import alarms_of, assert_found_and_nothing_else, attack, fitted_plan, simulated

PMUS = {"buses": [5, 30, 49, 80, 105], "interval": "30s"}
SILENCE = attack("silenced", "30min", "2h", area="2")
OFFSET = attack(meters=["P 4-5/1"], sigmas=6)


@cache
def small():
    simulation = simulated(
        history="6h", duration="3h", site={"projection": "admm"}, attack=[SILENCE, OFFSET]
    )
    return simulation, fitted_plan(simulation)


@pytest.mark.parametrize("settings", [{}, {"pmu": PMUS}, {"site": {"model": "dc"}}])
def test_the_default_rounds_reach_the_central_residuals_on_case118(settings):
    simulation = simulated(case="case118", history="10min", duration="1min", **settings)
    errors = errors_by_round(simulation.site, simulation.history, 20)
    assert errors[-1].mean() < 0.1 < errors[2].mean()


@pytest.mark.slow
def test_attacks_on_case118_are_found_through_a_breaker_change():
    simulation = simulated(
        case="case118",
        history="6h",
        duration="4h",
        pmu=PMUS,
        rtu={"interval": "30s", "status": True},
        errors={"dropout": 0.002},
        site={"projection": "admm"},
        event=[{"kind": "open", "start": "30min", "line": "38-65/1"}],
        attack=[
            attack(duration="20min", meters=["P 23-25/1"], sigmas=5),
            attack(start="3h", meters=["P 69-70/1"], sigmas=-40),
        ],
    )
    assert_found_and_nothing_else(simulation, alarms_of(simulation))


def test_an_area_reads_no_other_areas_telemetry_and_shares_no_reading():
    simulation, plan = small()
    engine = LocalEngine(plan, replay=True)
    assert [stage.sources for stage in engine.stages[:2]] == [
        ["1", "borders/1"],
        ["2", "borders/2"],
    ]
    batch, _ = next(Feed(plan.site, simulation.attacked).replay(20))
    offers = [r.offers.ravel() for r in engine.run(batch) if isinstance(r, Border)]
    assert len(offers) > 2 * 19
    readings = simulation.attacked.values[:20]
    for scaled in (readings, readings / 100):
        assert not np.isin(np.concatenate(offers), scaled).any()


def test_a_silent_neighbour_does_not_stall_a_replay():
    assert_found_and_nothing_else(small()[0], alarms_of(*small()))


def test_live_the_concentrator_gives_up_on_a_silent_neighbour_and_writes_that_down():
    simulation, plan = small()
    engine, written = LocalEngine(plan), []
    for number, (batch, _) in enumerate(Feed(plan.site, simulation.attacked).replay(1)):
        readings = [arrival for arrival in batch if isinstance(arrival.record, Telemetry)]
        written += engine.run(readings, (1_800_000_000 + 30 * number) * SECOND)
    assert any(b.absent for r in written if isinstance(r, Frame) for b in r.borders)
    assert_found_and_nothing_else(simulation, [r for r in written if isinstance(r, Alarm)])
