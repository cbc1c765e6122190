"""Array types, small array operations, and the decorators that compile per-scan loops."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Compiled loops index faster with unsigned numbers, which cannot wrap around.
Indices = NDArray[np.uint32]

_Item = TypeVar("_Item", bound=np.generic)
_Function = TypeVar("_Function", bound=Callable[..., Any])
# No kernel is passed as a value, so the wrapper for that would only add to the compile time.
_jit = partial(numba.njit, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk. NaN keeps its meaning: it marks a missing value."""
    return cast(_Function, _jit()(function))


def compiled_in_place(function: _Function) -> _Function:
    """As `compiled`, for a kernel that makes no array, and so need not count references to any."""
    return cast(_Function, _jit(_nrt=False)(function))


def kernel_part(function: _Function) -> _Function:
    """As `compiled_in_place`, for one that only kernels call. It is cached as a part of those."""
    return cast(_Function, _jit(_nrt=False, cache=False, no_cpython_wrapper=True)(function))


def compiled_sums(function: _Function) -> _Function:
    """As `compiled`, but sums may be taken in any fixed order, which lets them be vectorised."""
    return cast(_Function, _jit(fastmath={"reassoc", "contract"})(function))


def any_of(values: NDArray[Any]) -> bool:
    """`values.any()`, which takes several times as long on the small arrays of a live scan."""
    return bool(np.count_nonzero(values))


def columns_of(values: NDArray[_Item], columns: Ints) -> NDArray[_Item]:
    """`values.take(columns, axis=1)`, in a third of the time. The columns are not checked."""
    taken = np.empty((len(values), len(columns)), values.dtype)
    _gather(np.ascontiguousarray(values), columns, taken)
    return taken


@compiled_in_place
def _gather(values: NDArray[_Item], columns: Ints, taken: NDArray[_Item]) -> None:
    for row in range(len(values)):
        for at in range(len(columns)):
            taken[row, at] = values[row, np.uint64(columns[at])]


@kernel_part
def largest_size(values: Floats, among: Mask) -> float:
    """The largest size, passing over NaN."""
    # Floats that are not negative order as their bits do, and a maximum of integers vectorises.
    largest = np.int64(0)
    for at in range(len(values)):
        size = abs(values[at])
        bits = np.float64(size if among[at] & (size > 0) else 0.0).view(np.int64)
        largest = bits if bits > largest else largest
    return float(np.int64(largest).view(np.float64))


def column_medians(values: Floats) -> Floats:
    """Of each column's numbers, or NaN. Sorting puts NaN last, and beats `nanmedian` by far."""
    ordered, count = values.T.copy(), len(values) - np.isnan(values).sum(axis=0)
    ordered.sort()
    columns = np.arange(len(ordered))
    return np.asarray((ordered[columns, (count - 1) // 2] + ordered[columns, count // 2]) / 2)


def inlined(function: _Function) -> _Function:
    """For a small part of a kernel's inner loop, where a call that passes an array costs most."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


def forward_filled(values: Floats) -> Floats:
    """A copy of a (rows, columns) array, with each NaN replaced by the last number above it.

    A NaN with no number above it stays. To continue an earlier block, stack its last row on top.
    """
    source_rows = np.maximum.accumulate(~np.isnan(values) * np.arange(len(values))[:, None])
    return np.take_along_axis(values, source_rows, axis=0)


def runs_of(values: NDArray[Any]) -> list[slice]:
    """Cut an array where one row differs from the one before."""
    if not len(values):
        return []
    changed = (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(values)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
