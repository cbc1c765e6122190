import numpy as np
import pytest
from pydantic import ValidationError
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from gridsentry.errors import InputError
from gridsentry.simulate.agc.plant import Plant
from gridsentry.simulate.agc.run import AgcScenario, simulate
from gridsentry.simulate.agc.scenario import BENCHMARKS

STILL = [area.model_dump() | {"volatility": 0} for area in BENCHMARKS["two-area"][0]]


def played(**settings):
    usual = {"history": "4s", "duration": "2min", "errors": {"hz": 0, "mw": 0}}
    return simulate(AgcScenario.model_validate(usual | settings))


def attack(kind, size, *meters):
    return {"kind": kind, "size": size, "meters": meters, "start": "0s", "duration": "2min"}


@pytest.mark.parametrize(
    ("entry", "error"),
    [
        (attack("ramp", 0.003, "F 1"), lambda t, x: [5e-5 * t, 0, 0]),
        (attack("pulse", 20, "PTIE 1-2"), lambda t, x: [0, 0, 0.02]),
        (attack("ramp", 1, "PREF 1"), lambda t, x: [0, 1e-3 * t, 0]),
        (
            attack("ace-scaling", 0.2, "F 1", "PTIE 1-2"),
            lambda t, x: -0.8 * t / 120 * np.array([x[0], 0, x[4]]),
        ),
    ],
)
def test_it_agrees_with_an_integration_of_the_papers_equations(entry, error):
    def slope(t, x):
        f1, f2, ref1, ref2, tie, g1, g2, m1, m2 = x
        false_f, false_ref, false_tie = error(t, x)
        return [
            (m1 - 0.6 * f1 - tie) / 10,
            (m2 - 0.9 * f2 + tie - 0.1 * (t >= 10)) / 8,
            -0.3 * (20.6 * (f1 + false_f) + tie + false_tie),
            -0.3 * (16.9 * f2 - tie - false_tie),
            2 * (f1 - f2),
            (-20 * f1 - g1 + ref1 + false_ref) / 0.2,
            (-16 * f2 - g2 + ref2) / 0.3,
            (g1 - m1) / 0.5,
            (g2 - m2) / 0.6,
        ]

    step = {"kind": "load-step", "start": "10s", "area": "2", "size": 100}
    run = played(area=STILL, tie=BENCHMARKS["two-area"][1], attack=[entry], event=[step])
    times = 0.2 * np.arange(150)
    exact = solve_ivp(slope, (0, 30), np.zeros(9), t_eval=times, rtol=1e-9, atol=1e-12).y.T
    np.testing.assert_allclose(((run.true - run.level) / run.base)[:150], exact[:, :5], atol=5e-5)
    read = exact[:, [0, 2, 4]] + [error(t, x) for t, x in zip(times, exact, strict=True)]
    np.testing.assert_allclose(run.deviations(run.attacked)[:150, [0, 2, 4]], read, atol=5e-5)


@pytest.mark.parametrize("interval", ["200ms", "4s"])
def test_the_signals_have_the_stationary_spread(interval):
    run = played(duration="3h", interval=interval)
    diffusion = np.diag([0.0] * 9 + [0.005**2] * 2)
    spread = np.sqrt(np.diag(solve_continuous_lyapunov(run.plant.drift, -diffusion)))
    found = run.deviations(run.attacked).std(axis=0)
    assert found[[0, 1, 4]] == pytest.approx(spread[[0, 1, 4]], rel=0.08)


def test_in_a_ring_each_area_comes_to_carry_its_own_load():
    areas = [{"name": name, "volatility": 0, "set_point_mw": 500} for name in "abcd"]
    ties = [{"area": a, "to_area": b, "schedule_mw": 40} for a, b in ("ab", "bc", "cd", "da", "ab")]
    step = {"kind": "load-step", "start": "1s", "area": "c", "size": 80}
    run = played(area=areas, tie=ties, event=[step], nominal_hz=50, duration="5min")
    assert run.site.ids[-1] == "PTIE a-b/2"
    assert run.attacked.values[-1] == pytest.approx(
        [50] * 4 + [500, 500, 580, 500] + [40] * 5, abs=0.01
    )


def test_three_areas_lose_stability_where_the_paper_says():
    assert Plant(*BENCHMARKS["three-area"], 0.16).growth < 0
    with pytest.raises(InputError, match="unstable"):
        played(system="three-area", inertia_scale=0.14)


def test_faults_in_a_scenario_are_named():
    with pytest.raises(InputError, match="no signal F 9"):
        played(attack=[attack("pulse", 1, "F 9")])
    with pytest.raises(ValidationError, match="no area '7'"):
        played(second_source=["7"])
    with pytest.raises(InputError, match="Shorten"):
        played(duration="10y")
