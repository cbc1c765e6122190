"""Detectors to compare with. They run only in experiments, on a central projection."""

import numpy as np

from gridsentry.arrays import Floats, Mask, compiled
from gridsentry.detect.residual.statistics.statistic import Scope, Statistic, StatisticSettings

_WINDOWS = (1, 2, 4, 8, 16, 32)


@compiled
def cusum(start: float, steps: Floats) -> Floats:
    sums = np.empty(len(steps))
    for scan in range(len(steps)):
        start = sums[scan] = max(start + steps[scan], 0.0)
    return sums


def _excess_energy(residual: Floats, degrees: Floats) -> Floats:
    """In standard deviations of a chi-square."""
    excess: Floats = ((residual**2).sum(axis=1) - degrees) / np.sqrt(2 * degrees)
    return np.maximum(excess, 0)


class ChiSquare(Statistic):
    """The classic test of each scan alone."""

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        return _excess_energy(np.nan_to_num(residual) * reach, (reach**2).sum(axis=1))


class LargestResidual(Statistic):
    """The classic largest normalised residual test, of each scan alone."""

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        # Squared, so that an alarm clears at the next ordinary scan.
        largest: Floats = np.fmax.reduce(residual**2, axis=1)
        return largest**2


class WindowedGlrt(Statistic):
    """Huang's equation 17: a constant attack of any shape, begun within the last 32 scans."""

    def __init__(self, settings: StatisticSettings, scope: Scope) -> None:
        super().__init__(settings, scope)
        self._recent = np.zeros((_WINDOWS[-1], scope.meters))

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        joined, longest = np.vstack([self._recent, np.nan_to_num(residual) * reach]), _WINDOWS[-1]
        sums, degrees, self._recent = (
            joined.cumsum(axis=0),
            (reach**2).sum(axis=1),
            joined[-longest:],
        )
        means = ((sums[longest:] - sums[longest - n : -n]) / np.sqrt(n) for n in _WINDOWS)
        best: Floats = np.max([_excess_energy(window, degrees) for window in means], axis=0)
        return best


class FirstOrder(Statistic):
    """A one-sided CUSUM of the residuals' sum, which assumes small, positive errors.

    `spread` is that sum's standard deviation on clean data, which the bench knows.
    """

    spread = 1.0

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        total = (np.nan_to_num(residual) * reach).sum(axis=1) / self.spread
        sums = cusum(self.value, total - 0.5)
        self.value = float(sums[-1])
        return sums


BASELINES: dict[str, type[Statistic]] = {
    "chi-square": ChiSquare,
    "largest residual": LargestResidual,
    "windowed GLRT": WindowedGlrt,
    "first-order": FirstOrder,
}
