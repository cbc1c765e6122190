"""Looking for equipment that moves in a history although the case does not have it."""

import numpy as np

from gridsentry.detect.residual.calibration import Calibrator
from gridsentry.grid.equipment import Equipment
from gridsentry.grid.estimator import Projection
from gridsentry.grid.meters import NO_BRANCH
from gridsentry.grid.sensitivity import RATIO, LineSensitivity

# In sigmas, rms over the history: a misfit that weather and drift do not leave.
_UNEXPLAINED = 0.7
_MOST_TRIED = 256


def likeliest_unlisted(calibrator: Calibrator) -> Equipment | None:
    """A tap, phase shifter or bank that would explain the calibration's misfit best, if any does.

    A bank looks just like errors of its bus's Q injection meter, so it is no more than a guess.
    """
    area, point = calibrator.area, calibrator.points[len(calibrator.points) // 2]
    projection = Projection(point.model, point.state, point.present)
    checked = projection.variance > np.where(area.model.is_read, 0.01, 1e-5)
    by_meter = np.mean(calibrator.left**2, axis=0) * checked / np.maximum(projection.variance, 1e-5)
    worst = int(by_meter.argmax())
    if area.model.linear or by_meter[worst] < _UNEXPLAINED**2:
        return None
    lines = LineSensitivity(point.model)
    patterns = (
        lines.matrix(lines.at(point.state).by[RATIO:])
        .T.tocsr()
        .multiply(1 / area.model.sigma)
        .tocsr()
    )
    along = np.mean((patterns @ calibrator.left.T) ** 2, axis=1)
    tried = np.argsort(-along)[:_MOST_TRIED]
    left = projection.unexplained(patterns[tried].toarray()) * projection.used
    # A move of a hundredth that would not show by one sigma explains nothing.
    by_branch = along[tried] / np.maximum((left**2).sum(axis=1), 1e4)
    # Branches in series explain a misfit equally well, and a transformer is the likelier.
    count = area.network.branch_count
    by_branch *= 1 + 0.05 * area.network.branches.is_transformer[tried % count]
    if by_branch.max() > 1.1 * by_meter[worst]:
        is_shift, branch = divmod(int(tried[by_branch.argmax()]), count)
        return Equipment("shift" if is_shift else "ratio", branch)
    meter = area.meters[worst]
    return (
        Equipment("shunt", meter.bus) if meter.kind == "q" and meter.branch == NO_BRANCH else None
    )
