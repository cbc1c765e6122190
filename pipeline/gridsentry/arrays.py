"""Array types, and the decorator for per-scan loops."""

from collections.abc import Callable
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


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk. NaN keeps its meaning: it marks a missing value."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def runs_of(values: NDArray[Any]) -> list[slice]:
    """Cut an array where one row differs from the one before."""
    if not len(values):
        return []
    changed = (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(values)]
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
