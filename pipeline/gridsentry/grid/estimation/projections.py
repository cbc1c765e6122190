"""Many operating points' projections at once, for calibration."""

import numpy as np

from gridsentry.arrays import Floats, compiled
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.factor import Pattern, add_product, substitute
from gridsentry.grid.estimation.model import MeasurementModel


class Projections:
    """Of one model's meters. The points lie along the last axis, so each sparse step vectorises."""

    def __init__(self, model: MeasurementModel, points: int) -> None:
        self._pattern, self._states = model.pattern, model.width * len(model.nodes)
        self._used = np.zeros((len(model.meters), points))
        self._jacobians = np.zeros((len(model.pattern.column), points))
        self._factors = np.zeros((len(model.pattern.factor_row), points))

    def put(self, point: int, projection: Projection) -> None:
        self._used[:, point] = projection.used
        self._jacobians[:, point], self._factors[:, point] = projection.jacobian, projection.factor

    def apply(self, errors: Floats) -> Floats:
        """`Projection.apply` on each row of (points, meters), for the first points."""
        left = np.zeros(self._used.shape)
        left[:, : len(errors)] = errors.T
        left *= self._used
        steps = np.zeros((self._states, left.shape[1]))
        _take_explained(self._pattern, self._jacobians, self._factors, steps, left)
        left *= self._used
        return left.T[: len(errors)]


@compiled
def _take_explained(
    pattern: Pattern, jacobians: Floats, factors: Floats, steps: Floats, errors: Floats
) -> None:
    """Take J G⁻¹ J' errors off the errors, as in `solve_step`."""
    row_start, column = pattern.row_start, pattern.column
    for row in range(len(errors)):
        for entry in range(row_start[row], row_start[row + 1]):
            add_product(steps, column[entry], 1.0, jacobians, entry, errors, row)
    substitute(pattern, factors, steps)
    for row in range(len(errors)):
        for entry in range(row_start[row], row_start[row + 1]):
            add_product(errors, row, -1.0, jacobians, entry, steps, column[entry])
