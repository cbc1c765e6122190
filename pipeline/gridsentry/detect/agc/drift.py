"""The maximum-likelihood drift of an Ornstein-Uhlenbeck process over a sliding window."""

from collections.abc import Iterator

import numpy as np

from gridsentry.arrays import Floats
from gridsentry.state import State

_REBUILD_EVERY = 300
_SERIES_TERMS = 8
_SERIES_ERROR = 1e-7
# Flows around a loop of tie-lines depend on each other, so their covariance may be singular.
_RIDGE = 1e-12


class SlidingMoments:
    """The mean and covariance of the last `length` rows.

    Its sums are rebuilt about a new centre at fixed counts, so that rounding neither piles up nor
    depends on how the rows are cut into blocks.
    """

    def __init__(self, length: int, width: int) -> None:
        self._rows, self._count = np.zeros((length, width)), 0
        self._centre, self._sum = np.zeros(width), np.zeros(width)
        self._products = np.zeros((width, width))

    def push(self, rows: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of the rows at which the window is full, with the moments up to each row."""
        length, done = len(self._rows), 0
        while done < len(rows):
            filling = self._count < length
            room = length - self._count if filling else self._until_rebuild()
            part = rows[done : done + min(room, length)]
            places = (self._count + np.arange(len(part))) % length
            added, dropped = part - self._centre, self._rows[places] - self._centre
            self._rows[places] = part
            self._count += len(part)
            if not filling:
                yield slice(done, done + len(part)), *self._slide(added, dropped)
            if len(part) == room:
                self._centre = self._rows.mean(axis=0)
                centred = self._rows - self._centre
                self._sum, self._products = centred.sum(axis=0), centred.T @ centred
            done += len(part)

    def _until_rebuild(self) -> int:
        return _REBUILD_EVERY - (self._count - len(self._rows)) % _REBUILD_EVERY

    def _slide(self, added: Floats, dropped: Floats) -> tuple[Floats, Floats]:
        sums, products = added - dropped, _outer(added) - _outer(dropped)
        sums[0] += self._sum
        products[0] += self._products
        sums, products = np.cumsum(sums, axis=0), np.cumsum(products, axis=0)
        self._sum, self._products = sums[-1], products[-1]
        mean = sums / len(self._rows)
        return self._centre + mean, products / len(self._rows) - _outer(mean)

    def snapshot(self) -> State:
        sums = {"centre": self._centre, "sum": self._sum, "products": self._products}
        return {"rows": self._rows.copy(), "count": self._count, **sums}

    def restore(self, state: State) -> None:
        self._rows, self._count = state["rows"].copy(), state["count"]
        self._centre, self._sum, self._products = state["centre"], state["sum"], state["products"]


def _outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]


def drift_per_scan(covariances: Floats) -> Floats:
    """From covariances of (previous scan, scan): the logarithm of the least-squares transition."""
    size = covariances.shape[1] // 2
    variance = np.diagonal(covariances, axis1=1, axis2=2)[:, :size]
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    before = covariances[:, :size, :size] / _outer(scale) + _RIDGE * np.eye(size)
    across = covariances[:, :size, size:] / _outer(scale)
    transition = np.asarray(np.linalg.solve(before, across).mT, np.float64)
    return logarithm(transition) * scale[:, :, None] / scale[:, None, :]


def logarithm(matrices: Floats) -> Floats:
    """By the series of 2 atanh((M + I)^-1 (M - I)) or, where that is slow, by eigenvalues."""
    identity = np.eye(matrices.shape[1])
    power = np.linalg.solve(matrices + (1 + _RIDGE) * identity, matrices - identity)
    total: Floats = 2 * power
    with np.errstate(over="ignore", invalid="ignore"):
        square = power @ power
        for term in range(1, _SERIES_TERMS):
            power = power @ square
            total += power * (2 / (2 * term + 1))
    slow = ~(np.abs(power).max(axis=(1, 2)) < _SERIES_ERROR)
    if slow.any():
        roots, vectors = (part.astype(complex) for part in np.linalg.eig(matrices[slow]))
        logs = np.log(np.where(np.abs(roots) > _RIDGE, roots, _RIDGE))
        total[slow] = ((vectors * logs[:, None, :]) @ np.linalg.pinv(vectors)).real
    return total
