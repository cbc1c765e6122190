"""Learning how far the real lines and meters are from the case and their nameplates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from gridsentry.arrays import Complexes, Floats, Ints, Mask, column_medians
from gridsentry.detect.residual.area_model import AreaModel
from gridsentry.detect.residual.switches import Switches, Topology
from gridsentry.grid.equations import ANGLE
from gridsentry.grid.estimator import Estimator, Projection
from gridsentry.grid.network import Network
from gridsentry.grid.projections import Projections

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

    `lines` is (3, branches): the true r, x and b over the case's. `voltage` is a typical state,
    and `passive` marks the buses that are held to zero injection.
    """

    lines: Floats
    gain: Floats
    offset: Floats
    voltage: Complexes
    passive: Mask

    @classmethod
    def neutral(cls, network: Network, meters: int, passive: Mask) -> "Calibration":
        lines = np.ones((3, network.branch_count))
        return cls(lines, np.ones(meters), np.zeros(meters), network.buses.voltage, passive)

    def applied_to(self, network: Network) -> Network:
        return network.with_lines_scaled(self.lines).with_voltage(self.voltage)


@dataclass(frozen=True)
class _Point:
    """A stretch of history. Its mean misfit and the sensitivity are in sigmas of that mean."""

    present: Mask
    misfit: Floats
    sensitivity: sparse.csr_array
    state: Floats


def calibrate(
    area: AreaModel,
    values: Floats,
    steps: int = GAUSS_NEWTON_STEPS,
    on_step: Callable[[], None] = lambda: None,
) -> Calibration | None:
    """Gauss-Newton on the projected residuals of an area's input.

    Its gains and offsets are for the meters that are not firm. Gives None when the model explains
    no part of the history.
    """
    network, model, meters = area.network, area.model, len(area.meters)
    real = ~model.equations.is_firm
    calibration = Calibration.neutral(network, int(real.sum()), np.zeros(0, bool))
    prior = np.r_[
        np.full(3 * network.branch_count, LINE_PRIOR),
        GAIN_PRIOR * real * (model.equations.function != ANGLE),
        OFFSET_PRIOR_SIGMAS * real * model.sigma,
    ]
    moved, stretches = np.zeros(len(prior)), _stretches(area, values)
    for _ in range(steps):
        current = replace(area, gain=calibration.gain, offset=calibration.offset)
        estimator, points = Estimator(model.on(calibration.applied_to(network))), list[_Point]()
        projections = Projections(model, len(stretches))
        for rows, topology in stretches:
            closed = topology.model.network.branches.closed
            estimator.switch_to(model.on(calibration.applied_to(network).with_closed(closed)))
            readings = np.where(topology.dead, np.nan, current.readings(values[rows]))
            if point := _point(estimator, readings, prior):
                projections.put(
                    len(points), Projection(estimator.model, point.state, point.present)
                )
                points.append(point)
        if not points:
            return None
        moved += _step(points, projections, moved)
        lines, gain, offset = np.split(moved * prior, [-2 * meters, -meters])
        calibration = replace(
            calibration,
            lines=np.exp(lines).reshape(3, -1),
            gain=np.exp(gain[real]),
            offset=offset[real],
            voltage=model.voltage_of(points[len(points) // 2].state),
        )
        on_step()
    return calibration


def buses_with_injection(area: AreaModel, values: Floats) -> Ints:
    """Those whose firm meters the history contradicts, by more than meters' gains could explain."""
    rows, topology = max(_stretches(area, values), key=lambda each: each[0].stop - each[0].start)
    firm, estimator = area.model.equations.is_firm, Estimator(topology.model)
    estimator.trusted[firm] = False
    estimates = estimator.estimate(np.where(topology.dead, np.nan, area.readings(values[rows])))
    if not estimates.solved.any():
        return np.zeros(0, np.int64)
    injection = np.median(estimates.fitted[estimates.solved], axis=0)
    state = estimates.states[estimates.solved][0]
    unsure = area.model.sigma * np.sqrt(Projection(topology.model, state, ~firm).leverage)
    through = abs(topology.model.line_sensitivity(state)).sum(axis=1)
    return np.unique(area.bus[firm & (np.abs(injection) > 3 * unsure + 0.01 * through)])


def _stretches(area: AreaModel, values: Floats) -> list[tuple[slice, Topology]]:
    """Each with one topology."""
    length = max(_LEAST_SCANS_A_POINT, -(-len(values) // _MOST_POINTS))
    switches = Switches(area)
    stretches = [
        (slice(start, min(start + length, run.stop)), switches.topology_for(statuses))
        for run, statuses in switches.steady_runs(area.statuses(values))
        for start in range(run.start, run.stop, length)
    ]
    stretches.sort(key=lambda each: each[0].start - each[0].stop)
    return sorted(stretches[: 2 * _MOST_POINTS], key=lambda each: each[0].start)


def _point(estimator: Estimator, readings: Floats, prior: Floats) -> _Point | None:
    model, estimates = estimator.model, estimator.estimate(readings)
    solved = np.flatnonzero(estimates.solved)
    if not len(solved):
        return None
    firm = -estimates.fitted / model.sigma
    misfit = np.where(model.equations.is_firm, firm, estimates.residual * estimates.reach)
    misfit = misfit[solved]
    # Spikes are clipped about the median, since the misfit itself may be far from zero.
    median = column_medians(misfit)
    limit = 6 * column_medians(np.abs(misfit - median))
    clipped, count = np.clip(misfit - median, -limit, limit), np.isfinite(misfit).sum(axis=0)
    mean = np.nan_to_num(median + np.nansum(clipped, axis=0) / np.maximum(count, 1))
    present = np.isfinite(readings[solved]).mean(axis=0) > 0.5

    # The scan nearest the mean stands for the stretch: rotating angles have no mean state.
    fitted = estimates.fitted[solved] * (model.equations.function != ANGLE) / model.sigma
    typical = solved[((fitted - fitted.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    state = estimates.states[typical].copy()
    weight, lines = np.sqrt(len(solved)), model.line_sensitivity(state).tocoo()
    # The columns are the lines' parameters, then each meter's gain, then each one's offset.
    meters = np.arange(len(mean))
    row = np.concatenate([lines.row, meters, meters])
    column = np.concatenate([lines.col, lines.shape[1] + np.arange(2 * len(mean))])
    slope = np.concatenate([lines.data, estimates.fitted[typical], np.ones(len(mean))])
    slope *= weight / model.sigma[row] * prior[column]
    kept = slope != 0
    places = (row[kept].astype(np.int32), column[kept].astype(np.int32))
    sensitivity = sparse.csr_array((slope[kept], places), (len(mean), len(prior)))
    return _Point(present, weight * mean, sensitivity, state)


def _step(points: list[_Point], projections: Projections, moved: Floats) -> Floats:
    """Solve (Σ S'PS + I) d = Σ S'P r - moved, with parameters in units of their prior.

    S'PS is dense, so it is never formed. Conjugate gradients need only its products, and the
    sparse S'S + I is near enough to precondition them.
    """
    stacked = sparse.vstack([point.sensitivity for point in points], format="csr")
    transposed = stacked.T

    def projected_back(errors: Floats) -> Floats:
        left = projections.apply(errors.reshape(len(points), -1))
        back: Floats = transposed @ left.ravel()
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
