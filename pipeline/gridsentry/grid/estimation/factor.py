"""The gain matrix J'J of a sparse Jacobian, factorised as L D L' in a pattern found once.

A library factorisation cannot be called from a compiled loop, nor does one give the entries of
the inverse that the residuals' variances need.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsentry.arrays import Floats, Indices, Ints, Mask, compiled, compiled_in_place, kernel_part

# Keeps a pivot positive where rounding in a very stiff row would swallow the damping.
_RELATIVE_DAMPING = 1e-14
# Adding a plain 1 to an unsigned index would make it signed, and so slower.
_ONE = np.uint64(1)
_Index = int | np.uint64


class Pattern(NamedTuple):
    """The Jacobian by rows, and the factor by columns with the diagonal first.

    `pair_slot` gives, for each pair of entries in each Jacobian row, its place in the factor.
    """

    row_start: Indices
    column: Indices
    factor_start: Indices
    factor_row: Indices
    pair_slot: Indices


def elimination_order(rows: sparse.csr_array) -> Ints:
    """An order of the columns that keeps the factor sparse."""
    coupling = (rows.T @ rows).tocsc()
    dominant = sparse.diags_array(coupling.sum(axis=0) + 1.0) + coupling
    options = {"SymmetricMode": True}
    return np.argsort(splu(dominant.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).perm_c)


def analyse(rows: sparse.csr_array) -> Pattern:
    """Find the factor's pattern for a Jacobian with these entries, in sorted order."""
    size = rows.shape[1]
    coupling = sparse.triu(rows.T @ rows, k=1, format="csr")
    below = [set(part.tolist()) for part in np.split(coupling.indices, coupling.indptr[1:-1])]
    for entries in below:
        if entries:
            parent = min(entries)
            below[parent] |= entries - {parent}
    counts = [len(entries) + 1 for entries in below]
    factor_row = np.concatenate([[own, *sorted(entries)] for own, entries in enumerate(below)])
    keys = np.repeat(np.arange(size), counts) * size + factor_row

    # Pair each entry with itself and the later ones of its row.
    entry = np.arange(rows.nnz)
    partners = np.repeat(rows.indptr[1:], np.diff(rows.indptr)) - entry
    first = np.repeat(entry, partners)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    column = rows.indices.astype(np.int64)
    slots = np.searchsorted(keys, column[first] * size + column[second])
    parts = (rows.indptr, column, np.r_[0, np.cumsum(counts)], factor_row, slots)
    return Pattern(*(part.astype(np.uint32) for part in parts))


@compiled_in_place
def factorise(
    pattern: Pattern, jacobian: Floats, used: Mask, damping: Floats, factor: Floats
) -> None:
    """Fill `factor` with L below the diagonal and 1/D on it, for the rows in use."""
    row_start, _, start, factor_row, pair_slot = pattern
    factor[:] = 0.0
    pair = np.uint64(0)
    for row in range(len(used)):
        weight, end = 1.0 if used[row] else 0.0, row_start[row + 1]
        for first in range(row_start[row], end):
            scaled = weight * jacobian[first]
            for second in range(first, end):
                factor[pair_slot[pair]] += scaled * jacobian[second]
                pair += _ONE
    for state in range(len(damping)):
        factor[start[state]] += damping[state] + _RELATIVE_DAMPING * factor[start[state]]
    for state in range(len(damping)):
        inverse_pivot, end = 1.0 / max(factor[start[state]], damping[state]), start[state + 1]
        factor[start[state]] = inverse_pivot
        for first in range(start[state] + _ONE, end):
            multiplier = factor[first] * inverse_pivot
            slot = np.uint64(start[factor_row[first]])
            for second in range(first, end):
                while factor_row[slot] != factor_row[second]:
                    slot += _ONE
                factor[slot] -= multiplier * factor[second]
                slot += _ONE
            factor[first] = multiplier


@compiled
def find_leverage(pattern: Pattern, jacobian: Floats, factor: Floats, leverage: Floats) -> None:
    """Fill `leverage` with j G⁻¹ j' for each row j, by Takahashi's recurrence."""
    row_start, _, start, factor_row, pair_slot = pattern
    inverse = np.zeros(len(factor))
    for state in range(len(start) - 2, -1, -1):
        diagonal, end = factor[start[state]], start[state + 1]
        for first in range(start[state] + _ONE, end):
            slot, multiplier = np.uint64(start[factor_row[first]]), factor[first]
            total = multiplier * inverse[slot]
            for second in range(first + _ONE, end):
                slot += _ONE
                while factor_row[slot] != factor_row[second]:
                    slot += _ONE
                shared = inverse[slot]
                total += factor[second] * shared
                inverse[second] -= multiplier * shared
            inverse[first] -= total
            diagonal -= multiplier * inverse[first]
        inverse[start[state]] = diagonal
    pair = np.uint64(0)
    for row in range(len(leverage)):
        total, end = 0.0, row_start[row + 1]
        for first in range(row_start[row], end):
            across = 0.5 * jacobian[first] * inverse[pair_slot[pair]]
            for second in range(first + _ONE, end):
                pair += _ONE
                across += jacobian[second] * inverse[pair_slot[pair]]
            pair += _ONE
            total += 2.0 * jacobian[first] * across
        leverage[row] = total


@kernel_part
def add_product(
    target: Floats,
    row: _Index,
    sign: float,
    matrix: Floats,
    entry: _Index,
    source: Floats,
    other: _Index,
) -> None:
    """target[row] += sign * matrix[entry] * source[other], for one system or for a batch.

    A batch lies along the last axis, so it vectorises. Its systems may share one `matrix`.
    """
    if target.ndim == 1:
        target[row] += sign * matrix[entry] * source[other]
    elif matrix.ndim == 1:
        multiplier = sign * matrix[entry]
        for system in range(target.shape[1]):
            target[row, system] += multiplier * source[other, system]
    else:
        for system in range(target.shape[1]):
            target[row, system] += sign * matrix[entry, system] * source[other, system]


@kernel_part
def _scale(target: Floats, row: _Index, matrix: Floats, entry: _Index) -> None:
    """target[row] *= matrix[entry], in the shapes that `add_product` takes."""
    if target.ndim == 1:
        target[row] *= matrix[entry]
    elif matrix.ndim == 1:
        multiplier = matrix[entry]
        for system in range(target.shape[1]):
            target[row, system] *= multiplier
    else:
        for system in range(target.shape[1]):
            target[row, system] *= matrix[entry, system]


@kernel_part
def substitute(pattern: Pattern, factor: Floats, steps: Floats) -> None:
    """Solve L D L' x = `steps` in place, forward and then back, for one system or a batch."""
    start, factor_row = pattern.factor_start, pattern.factor_row
    for state in range(len(steps)):
        for entry in range(start[state] + _ONE, start[state + 1]):
            add_product(steps, factor_row[entry], -1.0, factor, entry, steps, np.uint64(state))
    for state in range(len(steps) - 1, -1, -1):
        _scale(steps, np.uint64(state), factor, start[state])
        for entry in range(start[state] + _ONE, start[state + 1]):
            add_product(steps, np.uint64(state), -1.0, factor, entry, steps, factor_row[entry])


@compiled_in_place
def solve_step(
    pattern: Pattern, jacobian: Floats, factor: Floats, misfit: Floats, step: Floats, moved: Floats
) -> None:
    """Solve G step = J' misfit + step, in place, and fill `moved` with J step."""
    row_start, column = pattern.row_start, pattern.column
    for row in range(len(misfit)):
        value = misfit[row]
        for entry in range(row_start[row], row_start[row + 1]):
            step[column[entry]] += jacobian[entry] * value
    substitute(pattern, factor, step)
    for row in range(len(misfit)):
        value = 0.0
        for entry in range(row_start[row], row_start[row + 1]):
            value += jacobian[entry] * step[column[entry]]
        moved[row] = value


@compiled
def project_rows(
    pattern: Pattern, jacobian: Floats, factor: Floats, used: Mask, errors: Floats
) -> Floats:
    """Each row of (any, meters), less what a change of state explains of the meters in use."""
    left, step = np.empty(errors.shape), np.empty(len(pattern.factor_start) - 1)
    misfit, moved = np.empty(len(used)), np.empty(len(used))
    for case in range(len(errors)):
        step[:] = 0.0
        for row in range(len(used)):
            misfit[row] = errors[case, row] if used[row] else 0.0
        solve_step(pattern, jacobian, factor, misfit, step, moved)
        for row in range(len(used)):
            left[case, row] = errors[case, row] - moved[row]
    return left
