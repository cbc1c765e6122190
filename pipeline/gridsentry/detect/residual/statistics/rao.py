"""`rao`: the adaptive CUSUM of Huang and others (2016), on the residual's whole energy."""

import math
from collections.abc import Callable

import numpy as np
from pydantic import Field

from gridsentry.arrays import Floats, Mask, compiled
from gridsentry.detect.residual.statistics.chain import DRIFT, threshold_for_deadline
from gridsentry.detect.residual.statistics.statistic import Statistic, StatisticSettings


class RaoSettings(StatisticSettings):
    step: float = Field(default=1.0, gt=0, description=StatisticSettings.about("step"))
    clip: float = Field(default=8.0, ge=0, description=StatisticSettings.about("clip"))
    deadline_scans: int = Field(
        default=0,
        ge=0,
        le=10_000,
        description="If not 0, this deadline sets the threshold. It needs central projection.",
    )
    attack_sigmas: float = Field(
        default=5.0, gt=0, description="The length of the attack's residual that must be found."
    )
    miss_ratio: float = Field(
        default=0.05,
        gt=0,
        lt=1,
        description="The share of such attacks that may miss the deadline.",
    )

    def own_threshold(self, degrees: Callable[[], float]) -> float | None:
        if not self.deadline_scans:
            return None
        energy, count = self.attack_sigmas**2, degrees()
        found = threshold_for_deadline(count, energy, self.deadline_scans, self.miss_ratio)
        return found / math.sqrt(2 * count)


class Rao(Statistic):
    """One CUSUM of the residuals' sum of squares: S <- max(0, S + |r|² - k).

    |r|² is chi-square with d degrees of freedom, and k = d + sqrt(2d) / 2. This is equation 19
    with a drift added, without which S grows on clean data too. S is given in units of sqrt(2d),
    so that one step size suits any grid.

    >>> from gridsentry import Scope
    >>> rao = Rao(RaoSettings(), Scope(meters=30, grid_meters=30))
    >>> residual = np.random.default_rng(1).normal(size=(40, 30))
    >>> residual[20:] += 1
    >>> statistic = rao.update(residual, np.ones((40, 30)), np.ones(30, bool))
    >>> bool(statistic[:20].max() < 5), bool(statistic[-1] > 40)
    (True, True)
    """

    Settings = RaoSettings

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        constants = (self.value, self.settings.limit, self.scope.ceiling)
        statistic = _accumulate(constants, residual, reach, counted)
        self.value = float(statistic[-1])
        return statistic


@compiled
def _accumulate(
    constants: tuple[float, float, float], residual: Floats, reach: Floats, counted: Mask
) -> Floats:
    total, limit, ceiling = constants
    statistic = np.empty(len(residual))
    for scan in range(len(residual)):
        energy, degrees = 0.0, 0.0
        for meter in range(len(counted)):
            if counted[meter] and not math.isnan(residual[scan, meter]):
                share = reach[scan, meter] ** 2
                energy += share * min(abs(residual[scan, meter]), limit) ** 2
                degrees += share
        gain = (energy - degrees) / math.sqrt(2.0 * degrees) if degrees else 0.0
        total = statistic[scan] = min(max(total + gain - DRIFT, 0.0), ceiling)
    return statistic
