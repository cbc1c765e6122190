"""Learning how far the real lines and meters are from the case and their nameplates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from gridsentry.arrays import Complexes, Floats
from gridsentry.grid.equations import ANGLE
from gridsentry.grid.estimator import Estimator, Projection
from gridsentry.grid.model import MeasurementModel
from gridsentry.grid.network import Network

# One standard deviation of what is believed before any history.
LINE_PRIOR = 0.03
GAIN_PRIOR = 0.005
OFFSET_PRIOR_SIGMAS = 0.5

GAUSS_NEWTON_STEPS = 3
_MOST_POINTS = 96
_LEAST_SCANS_A_POINT = 30
_MOST_ITERATIONS = 400


@dataclass(frozen=True, eq=False)
class Calibration:
    """A meter reads `gain` times the truth plus `offset` (per unit).

    `lines` is (3, branches): the true r, x and b over the case's. `voltage` is a typical state.
    """

    lines: Floats
    gain: Floats
    offset: Floats
    voltage: Complexes

    @classmethod
    def neutral(cls, network: Network, meters: int) -> "Calibration":
        lines = np.ones((3, network.branch_count))
        return cls(lines, np.ones(meters), np.zeros(meters), network.buses.voltage)

    def applied_to(self, network: Network) -> Network:
        return network.with_lines_scaled(self.lines).with_voltage(self.voltage)


@dataclass(frozen=True)
class _Point:
    """A stretch of history. Its mean misfit and the sensitivity are in sigmas of that mean."""

    projection: Projection
    misfit: Floats
    sensitivity: sparse.csr_array
    state: Floats


def calibrate(
    model: MeasurementModel, readings: Floats, on_step: Callable[[], None] = lambda: None
) -> Calibration | None:
    """Gauss-Newton on the projected residuals of `readings`, (scans, meters) per unit.

    Gives None when the model explains no part of the history.
    """
    network, meters = model.network, len(model.meters)
    calibration = Calibration.neutral(network, meters)
    prior = np.r_[
        np.full(3 * network.branch_count, LINE_PRIOR),
        GAIN_PRIOR * (model.equations.function != ANGLE),
        OFFSET_PRIOR_SIGMAS * model.sigma,
    ]
    moved = np.zeros(len(prior))
    stretches = np.array_split(
        readings, np.clip(len(readings) // _LEAST_SCANS_A_POINT, 1, _MOST_POINTS)
    )
    for _ in range(GAUSS_NEWTON_STEPS):
        estimator = Estimator(model.on(calibration.applied_to(network)))
        corrected = ((part - calibration.offset) / calibration.gain for part in stretches)
        points = [point for part in corrected if (point := _point(estimator, part, prior))]
        if not points:
            return None
        moved += _step(points, moved)
        lines, gain, offset = np.split(moved * prior, [-2 * meters, -meters])
        calibration = replace(
            calibration,
            lines=np.exp(lines).reshape(3, -1),
            gain=np.exp(gain),
            offset=offset,
            voltage=model.voltage_of(points[len(points) // 2].state),
        )
        on_step()
    return calibration


def _point(estimator: Estimator, readings: Floats, prior: Floats) -> _Point | None:
    model, estimates = estimator.model, estimator.estimate(readings)
    solved = np.flatnonzero(estimates.solved)
    if not len(solved):
        return None
    misfit = np.ma.masked_invalid((estimates.residual * estimates.reach)[solved])
    # Spikes are clipped about the median, since the misfit itself may be far from zero.
    median = np.ma.median(misfit, axis=0)
    limit = 6 * np.ma.median(np.abs(misfit - median), axis=0)
    mean = (median + np.ma.clip(misfit - median, -limit, limit).mean(axis=0)).filled(0.0)
    present = np.isfinite(readings[solved]).mean(axis=0) > 0.5

    # The scan nearest the mean stands for the stretch: rotating angles have no mean state.
    fitted = estimates.fitted[solved] * (model.equations.function != ANGLE) / model.sigma
    typical = solved[((fitted - fitted.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    state = estimates.states[typical].copy()
    by_gain, by_offset = sparse.diags_array(estimates.fitted[typical]), sparse.eye_array(len(mean))
    sensitivity = sparse.hstack([model.line_sensitivity(state), by_gain, by_offset])
    weight = np.sqrt(len(solved))
    scaled = sparse.diags_array(weight / model.sigma) @ sensitivity @ sparse.diags_array(prior)
    return _Point(Projection(model, state, present), weight * mean, scaled.tocsr(), state)


def _step(points: list[_Point], moved: Floats) -> Floats:
    """Solve (Σ S'PS + I) d = Σ S'P r - moved, with parameters in units of their prior.

    S'PS is dense, so it is never formed. Conjugate gradients need only its products, and the
    sparse S'S + I is near enough to precondition them.
    """
    stacked = sparse.vstack([point.sensitivity for point in points], format="csr")

    def projected_back(errors: Floats) -> Floats:
        rows = zip(points, errors.reshape(len(points), -1), strict=True)
        back: Floats = stacked.T @ np.concatenate([p.projection.apply(row) for p, row in rows])
        return back

    shape = (len(moved), len(moved))
    nearly = splu(
        (stacked.T @ stacked + sparse.eye_array(len(moved))).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    step: Floats = cg(
        LinearOperator(shape, lambda change: projected_back(stacked @ change) + change),
        projected_back(np.concatenate([point.misfit for point in points])) - moved,
        M=LinearOperator(shape, nearly.solve),
        rtol=1e-7,
        maxiter=_MOST_ITERATIONS,
    )[0]
    return step
