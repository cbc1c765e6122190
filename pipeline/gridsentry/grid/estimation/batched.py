"""Solving steady scans in batches, each from the point where the Jacobian was taken: compiled.

The scans lie along the last axis, so every sparse step vectorises. No scan depends on another, so
it makes no difference how many are taken together.
"""

import numpy as np

from gridsentry.arrays import Floats, Mask, compiled, kernel_part
from gridsentry.grid.estimation.equations import Equations, evaluate_batch
from gridsentry.grid.estimation.factor import Pattern, substitute


@compiled
def solve_batch(
    equations: Equations,
    pattern: Pattern,
    linearised: tuple[Floats, Floats, Floats, Floats, Mask],
    readings: Floats,
    tolerance: float,
    fitted: Floats,
    states: Floats,
) -> int:
    """Two Gauss-Newton steps for an AC model, and how many of the first scans that settles.

    `linearised` is the point, its values, its Jacobian and factor, and the meters in use.
    """
    point, at_point, jacobian, factor, used = linearised
    scans, meters = len(readings), len(used)
    read, values = np.empty((meters, scans)), np.empty((meters, scans))
    state, step = np.empty((len(point), scans)), np.empty((len(point), scans))
    moved, largest = np.empty(scans), np.zeros(scans)
    _transpose(readings, read)
    for row in range(meters):
        for scan in range(scans):
            values[row, scan] = at_point[row]
    _find_step(pattern, jacobian, factor, used, equations.precision, read, values, step, moved)
    for at in range(len(point)):
        for scan in range(scans):
            state[at, scan] = point[at] + step[at, scan]
    evaluate_batch(equations, state, values)
    _find_step(pattern, jacobian, factor, used, equations.precision, read, values, step, moved)
    _take_step(pattern, jacobian, used, equations.precision, step, values, moved, largest)
    for at in range(len(point)):
        for scan in range(scans):
            states[scan, at] = state[at, scan] + step[at, scan]
    _transpose(values, fitted)
    for scan in range(scans):
        if not largest[scan] < tolerance:
            return scan
    return scans


@kernel_part
def _transpose(source: Floats, target: Floats) -> None:
    for row in range(source.shape[1]):
        for column in range(source.shape[0]):
            target[row, column] = source[column, row]


@kernel_part
def _find_step(
    pattern: Pattern,
    jacobian: Floats,
    factor: Floats,
    used: Mask,
    precision: Floats,
    read: Floats,
    values: Floats,
    step: Floats,
    misfit: Floats,
) -> None:
    """Solve G step = J' misfit, as `solve_step` does."""
    row_start, column = pattern.row_start, pattern.column
    scans = len(misfit)
    for at in range(len(step)):
        for scan in range(scans):
            step[at, scan] = 0.0
    for row in range(len(used)):
        if not used[row]:
            continue
        weight = precision[row]
        for scan in range(scans):
            misfit[scan] = (read[row, scan] - values[row, scan]) * weight
        for entry in range(row_start[row], row_start[row + 1]):
            at, slope = column[entry], jacobian[entry]
            for scan in range(scans):
                step[at, scan] += slope * misfit[scan]
    substitute(pattern, factor, step)


@kernel_part
def _take_step(
    pattern: Pattern,
    jacobian: Floats,
    used: Mask,
    precision: Floats,
    step: Floats,
    values: Floats,
    moved: Floats,
    largest: Floats,
) -> None:
    """Move the values by J step, and keep each scan's largest move in sigmas, or NaN."""
    row_start, column = pattern.row_start, pattern.column
    for row in range(len(used)):
        for scan in range(len(moved)):
            moved[scan] = 0.0
        # A bus's angle and magnitude are neighbours.
        for entry in range(row_start[row], row_start[row + 1], 2):
            at, by_angle, by_size = column[entry], jacobian[entry], jacobian[entry + 1]
            for scan in range(len(moved)):
                moved[scan] += by_angle * step[at, scan] + by_size * step[at + 1, scan]
        sigma, counts = 1 / precision[row], 1.0 if used[row] else 0.0
        for scan in range(len(moved)):
            values[row, scan] += moved[scan] * sigma
            size = counts * abs(moved[scan])
            largest[scan] = size if size > largest[scan] or size != size else largest[scan]
