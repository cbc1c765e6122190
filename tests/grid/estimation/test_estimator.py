from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.estimation.estimator import Estimator, Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.powerflow import at_base_case
from gridsentry.grid.estimation.projections import Projections
from gridsentry.grid.estimation.sensitivity import LineSensitivity
from gridsentry.grid.meters import meter_everything, place_meter

NETWORK = at_base_case(read_case("case14").network)
PHASORS = [place_meter(NETWORK, "va", bus) for bus in (1, 8)] + [
    place_meter(NETWORK, kind, 1, branch) for kind in ("i", "ia") for branch in (0, 2, 3)
]
METERS = meter_everything(NETWORK) + PHASORS
MODEL = MeasurementModel(NETWORK, METERS)
STATE = MODEL.state_of(NETWORK.buses.voltage)


def noisy(scans, turn=0.0, seed=0):
    rotation = np.exp(1j * turn * np.arange(scans))[:, None]
    true = MODEL.values(MODEL.state_of(NETWORK.buses.voltage * rotation))
    return true + MODEL.sigma * np.random.default_rng(seed).standard_normal(true.shape)


def dense_jacobian(model, state):
    nudges = 1e-6 * np.eye(len(state))
    return ((model.values(state + nudges) - model.values(state - nudges)) / 2e-6 / model.sigma).T


@given(st.sets(st.integers(0, len(METERS) - 1), max_size=25))
def test_projection_matches_dense_algebra_whatever_is_missing(missing):
    used = ~np.isin(np.arange(len(METERS)), list(missing))
    jacobian = dense_jacobian(MODEL, STATE) * used[:, None]
    dense = np.diag(used * 1.0) - jacobian @ np.linalg.pinv(jacobian, 1e-8)
    projection = Projection(MODEL, used=used)
    errors = np.random.default_rng(1).standard_normal(len(METERS))
    assert projection.variance == pytest.approx(np.diag(dense), abs=1e-5)
    assert projection.apply(errors) == pytest.approx(dense @ errors, abs=1e-4)


@pytest.mark.parametrize("name", ["ac", "dc"])
def test_line_sensitivity_matches_a_changed_network(name):
    model = MeasurementModel(NETWORK, [m for m in METERS if name == "ac" or m.kind == "p"], name)
    state = model.state_of(NETWORK.buses.voltage)
    change = 1e-5 * np.random.default_rng(2).standard_normal((3, NETWORK.branch_count))
    moved = model.on(NETWORK.with_lines_scaled(1 + change)).values(state[None]) - model.values(
        state[None]
    )
    lines = LineSensitivity(model)
    assert lines.matrix(lines.at(state).by[:3]) @ change.ravel() == pytest.approx(
        moved[0], abs=1e-8
    )


@pytest.mark.parametrize("turn", [0.0, 0.01, 2.9])
def test_clean_residuals_are_standard_normal_as_angles_rotate_and_wrap(turn):
    readings = noisy(3000, turn)
    readings[np.random.default_rng(5).random(readings.shape) < 0.05] = np.nan
    residual = Estimator(MODEL).estimate(readings).residual
    assert np.isnan(residual[np.isnan(readings)]).all()
    assert np.abs(np.nanmean(residual, axis=0)).max() < 0.08
    assert np.nanstd(residual, axis=0) == pytest.approx(1, abs=0.06)


def test_a_meter_left_out_is_tested_just_as_if_it_were_in():
    readings, outside = noisy(20), Estimator(MODEL)
    outside.trusted[3] = False
    inside = Estimator(MODEL).estimate(readings)
    assert outside.estimate(readings).residual[:, 3] == pytest.approx(
        inside.residual[:, 3], abs=0.05
    )


@pytest.mark.parametrize("size", [3.0, 1e3, 1e12, 1e300])
def test_a_wild_reading_is_singled_out_and_taints_no_other(size):
    readings = noisy(30)
    readings[10:20, 5] += size
    estimates = Estimator(MODEL, gross=50).estimate(readings)
    assert estimates.solved.all()
    assert (estimates.residual[10:20, 5] > 50).all()
    assert np.abs(np.delete(estimates.residual, 5, axis=1)).max() < 5


def test_the_only_meter_of_a_spur_is_blind():
    spur = NETWORK.bus_position[8]
    meters = [
        replace(meter, sigma=0.5)
        for meter in meter_everything(NETWORK, active_only=True)
        if meter.id not in ("P 7", "P 8")
    ]
    blind = Projection(MeasurementModel(NETWORK, meters, "dc")).critical
    assert [m.id for m, is_blind in zip(meters, blind, strict=True) if is_blind] == ["P 7-8/1"]
    assert NETWORK.adjacency[[spur]].sum() == 1


def test_stacked_projections_match_each_alone():
    random, stack = np.random.default_rng(4), Projections(MODEL, 5)
    alone = [
        Projection(MODEL, STATE + random.normal(0, 0.01, len(STATE)), used)
        for used in random.random((4, len(METERS))) < 0.9
    ]
    for point, projection in enumerate(alone):
        stack.put(point, projection)
    errors = random.standard_normal((4, len(METERS)))
    expected = [projection.apply(row) for projection, row in zip(alone, errors, strict=True)]
    assert stack.apply(errors) == pytest.approx(np.array(expected), abs=1e-8)


def drifting(swing, scans=200):
    """RTU readings, while every angle grows by this share."""
    model = MeasurementModel(NETWORK, meter_everything(NETWORK))
    states = np.tile(model.state_of(NETWORK.buses.voltage), (scans, 1))
    states[:, ::2] *= 1 + swing * np.linspace(0, 1, scans)[:, None]
    noise = np.random.default_rng(3).standard_normal((scans, len(model.meters)))
    readings = model.values(states) + model.sigma * noise
    readings[40:90, 7], readings[120, 9] = np.nan, 5.0
    return model, readings


@pytest.mark.parametrize("swing", [0.0, 0.5, 2.0])
def test_scans_solved_in_batches_are_as_near_the_exact_estimate(swing):
    model, readings = drifting(swing)
    exact = Estimator(model, tolerance=1e-6, gross=8).estimate(readings)
    found = Estimator(model, gross=8, steady=True).estimate(readings)
    alone = Estimator(model, gross=8).estimate(readings)
    assert not np.array_equal(found.fitted, alone.fitted)
    assert found.fitted / model.sigma == pytest.approx(exact.fitted / model.sigma, abs=0.25)
    assert np.sqrt(np.mean(((found.fitted - exact.fitted) / model.sigma) ** 2)) < 0.1


@given(st.lists(st.integers(1, 199), max_size=6, unique=True))
def test_how_many_scans_are_solved_in_batches_makes_no_difference(cuts):
    model, readings = drifting(2.0)
    estimator = Estimator(model, gross=8, steady=True)
    parts = [estimator.estimate(part).residual for part in np.split(readings, sorted(cuts))]
    whole = Estimator(model, gross=8, steady=True).estimate(readings).residual
    np.testing.assert_array_equal(np.concatenate(parts), whole)


@given(st.floats(-50, 50))
def test_values_turn_with_the_angles_to_full_precision(turn):
    state = STATE.copy()
    state[::2] += turn
    before, after = MODEL.values(np.array([STATE, state]))
    is_angle = np.array([meter.kind in ("va", "ia") for meter in METERS])
    assert after[~is_angle] == pytest.approx(before[~is_angle], abs=1e-11)
    assert np.exp(1j * after[is_angle]) == pytest.approx(np.exp(1j * (before[is_angle] + turn)))
