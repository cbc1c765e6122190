"""Array types, and the decorator for per-scan loops."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Compiled loops index faster with unsigned numbers, which cannot wrap around.
Indices = NDArray[np.uint32]

_Function = TypeVar("_Function", bound=Callable[..., Any])
# No kernel is passed as a value, so the wrapper for that would only add to the compile time.
_jit = partial(numba.njit, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk. NaN keeps its meaning: it marks a missing value."""
    return cast(_Function, _jit()(function))


def compiled_in_place(function: _Function) -> _Function:
    """As `compiled`, for a kernel that makes no array, and so need not count references to any."""
    return cast(_Function, _jit(_nrt=False)(function))


def compiled_sums(function: _Function) -> _Function:
    """As `compiled`, but sums may be taken in any fixed order, which lets them be vectorised."""
    return cast(_Function, _jit(fastmath={"reassoc", "contract"})(function))


def any_of(values: NDArray[Any]) -> bool:
    """`values.any()`, which takes several times as long on the small arrays of a live scan."""
    return bool(np.count_nonzero(values))


def column_medians(values: Floats) -> Floats:
    """Of each column's numbers, or NaN. Sorting puts NaN last, and beats `nanmedian` by far."""
    ordered, count = values.T.copy(), len(values) - np.isnan(values).sum(axis=0)
    ordered.sort()
    columns = np.arange(len(ordered))
    return np.asarray((ordered[columns, (count - 1) // 2] + ordered[columns, count // 2]) / 2)


def inlined(function: _Function) -> _Function:
    """For a small part of a kernel's inner loop, where a call that passes an array costs most."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


def runs_of(values: NDArray[Any]) -> list[slice]:
    """Cut an array where one row differs from the one before."""
    if not len(values):
        return []
    changed = (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(values)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
