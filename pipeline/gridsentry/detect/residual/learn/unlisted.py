"""Looking for equipment that moves in a history although the case does not have it."""

import numpy as np
from scipy import sparse

from gridsentry.arrays import Floats
from gridsentry.detect.residual.learn.calibration import Calibrator
from gridsentry.grid.equipment import Equipment
from gridsentry.grid.estimation.equations import REACTIVE
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.sensitivity import RATIO, LineSensitivity
from gridsentry.grid.meters import NO_BRANCH

# In sigmas, rms over the history: a misfit that weather and drift do not leave.
_UNEXPLAINED = 0.7
_MOST_TRIED = 256


def likeliest_unlisted(calibrator: Calibrator, misfit: Floats) -> Equipment | None:
    """The tap, phase shifter or bank that best explains `misfit`, which is (points, meters).

    None if one false meter explains it as well. But a bank looks just like errors of its bus's Q
    injection meter, so it is no more than a guess.
    """
    area, point = calibrator.area, calibrator.points[len(calibrator.points) // 2]
    projection = Projection(point.model, point.state, point.present)
    checked = projection.variance > np.where(area.model.is_read, 0.01, 1e-5)
    by_meter = np.mean(misfit**2, axis=0) * checked / np.maximum(projection.variance, 1e-5)
    if area.model.linear or by_meter.max() < _UNEXPLAINED**2:
        return None
    lines, count = LineSensitivity(point.model), area.network.branch_count
    by_branch = _explained(
        lines.matrix(lines.at(point.state).by[RATIO:]), projection, point.model, misfit
    )
    # Branches in series explain a misfit equally well, and a transformer is the likelier.
    by_branch *= 1 + 0.05 * np.tile(area.network.branches.is_transformer, 2)
    by_bus = _explained(_bank_slopes(point.model), projection, point.model, misfit, 0.1)
    if by_branch.max() > 1.1 * max(by_meter.max(), by_bus.max()):
        is_shift, branch = divmod(int(by_branch.argmax()), count)
        return Equipment("shift" if is_shift else "ratio", branch)
    return Equipment("shunt", int(by_bus.argmax())) if by_bus.max() > 0.8 * by_meter.max() else None


def _bank_slopes(model: MeasurementModel) -> sparse.csr_array:
    """(meters, buses). A bank shows in its bus's Q injections, real and virtual."""
    bus, branch = np.array([(meter.bus, meter.branch) for meter in model.meters]).T
    rows = np.flatnonzero((model.equations.function == REACTIVE) & (branch == NO_BRANCH))
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, bus[rows])), (len(bus), model.network.bus_count)
    )


def _explained(
    slopes: sparse.csr_array,
    projection: Projection,
    model: MeasurementModel,
    misfit: Floats,
    usual_move: float = 0.01,
) -> Floats:
    """For each column of `slopes`, the mean square of the misfit that its moves would explain."""
    patterns = slopes.T.multiply(1 / model.sigma).tocsr()
    along = np.mean((patterns @ misfit.T) ** 2, axis=1)
    tried, explained = np.argsort(-along)[:_MOST_TRIED], np.zeros(len(along))
    left = projection.unexplained(patterns[tried].toarray()) * projection.used
    # A usual move that would not show by one sigma explains nothing.
    explained[tried] = along[tried] / np.maximum((left**2).sum(axis=1), usual_move**-2)
    return explained
