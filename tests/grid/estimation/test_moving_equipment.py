"""The model with taps, phase shifters and shunts in its state."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from gridsentry.formats.cases.matpower import build_network
from gridsentry.grid.equipment import Equipment
from gridsentry.grid.estimation.estimator import Estimator, Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.sensitivity import LineSensitivity
from gridsentry.grid.meters import meter_everything, place_meter
from gridsentry.grid.settings import setting_meter, state_at
from tests.grid.estimation.test_estimator import dense_jacobian

# A transformer with both kinds of tap, a plain line with each, the case's bank and a new one.
MOVED = {
    Equipment("ratio", 7): 1.03,
    Equipment("shift", 7): -0.04,
    Equipment("ratio", 2): 0.97,
    Equipment("shift", 3): 0.03,
    Equipment("shunt", 8): 0.05,
    Equipment("shunt", 3): -0.12,
}


def case_with(settings):
    case = case14()
    case["branch"][7, [2, 4, 9]] = 0.02, 0.03, 2.0
    for equipment, setting in settings.items():
        table, column, scale = {
            "ratio": ("branch", 8, 1),
            "shift": ("branch", 9, 180 / np.pi),
            "shunt": ("bus", 5, 100),
        }[equipment.kind]
        case[table][equipment.place, column] = setting * scale
    return case


NETWORK = build_network(case_with({}), "test")
SOLVED = runpf(case_with(MOVED), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0]
VOLTAGE = SOLVED["bus"][:, 7] * np.exp(1j * np.radians(SOLVED["bus"][:, 8]))
SETTINGS = [setting_meter(NETWORK, each) for each in MOVED]
STATES = [state_at(NETWORK, each, [setting])[0] for each, setting in MOVED.items()]


def at_both_ends(*kinds):
    ends = (NETWORK.branches.from_bus, NETWORK.branches.to_bus)
    return [
        place_meter(NETWORK, kind, int(bus), branch)
        for buses in ends
        for kind in kinds
        for branch, bus in enumerate(buses)
    ]


def moved_model(meters):
    """The model, and its state with the equipment moved."""
    model = MeasurementModel(NETWORK, meters + SETTINGS)
    state = model.state_of(VOLTAGE)
    state[2 * model.equations.at_bus[-len(SETTINGS) :] + 1] = STATES
    return model, state


EVERY_KIND = meter_everything(NETWORK) + at_both_ends("p", "q", "i", "ia")


def test_flows_and_injections_are_pypowers_with_the_equipment_moved():
    injections = [place_meter(NETWORK, "q", bus) for bus in range(14)]
    model, state = moved_model(at_both_ends("p", "q") + injections)
    generation = np.bincount(SOLVED["gen"][:, 0].astype(int) - 1, SOLVED["gen"][:, 2], 14)
    theirs = np.r_[SOLVED["branch"][:, 13:17].T.ravel(), generation - SOLVED["bus"][:, 3]]
    assert 100 * model.values(state[None])[0, : len(theirs)] == pytest.approx(theirs, abs=1e-6)


def test_the_jacobian_matches_finite_differences():
    model, state = moved_model(EVERY_KIND)
    jacobian = dense_jacobian(model, state) * model.is_read[:, None]
    dense = np.diag(model.is_read * 1.0) - jacobian @ np.linalg.pinv(jacobian, 1e-8)
    errors = np.random.default_rng(0).standard_normal(len(dense)) * model.is_read
    ours = Projection(model, state, model.is_read).apply(errors)
    assert ours[model.is_read] == pytest.approx((dense @ errors)[model.is_read], abs=1e-3)


@pytest.mark.parametrize(
    ("row", "field", "direction"),
    [(0, "resistance", 1), (1, "reactance", 1), (2, "charging", 1), (3, "tap", 1), (4, "tap", 1j)],
)
def test_each_slope_matches_finite_differences(row, field, direction):
    model, state = moved_model(EVERY_KIND)
    change = np.random.default_rng(row).standard_normal(NETWORK.branch_count)

    def values(step):
        data = getattr(NETWORK.branches, field) * np.exp(step * direction * change)
        network = replace(NETWORK, branches=replace(NETWORK.branches, **{field: data}))
        return model.on(network).values(state[None])[0]

    lines = LineSensitivity(model)
    slopes = lines.matrix(lines.at(state).by[[row]]) @ change
    assert slopes == pytest.approx((values(1e-7) - values(-1e-7)) / 2e-7, rel=1e-4, abs=1e-5)


def test_the_estimate_finds_where_the_equipment_stands():
    model, state = moved_model(meter_everything(NETWORK))
    readings = np.where(model.is_setting, np.nan, model.values(state[None]))
    estimates = Estimator(model).estimate(readings.repeat(5, axis=0))
    assert estimates.fitted[-1, model.is_setting] == pytest.approx(STATES, abs=2e-4)
