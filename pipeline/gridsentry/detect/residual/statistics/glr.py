"""`glr`: the generalised likelihood ratio CUSUM of Li, Yilmaz and Wang (2015)."""

import math
from functools import cache

import numpy as np
from pydantic import Field, field_validator

from gridsentry.arrays import Floats, Mask, compiled
from gridsentry.detect.residual.statistics.statistic import Scope, Statistic, StatisticSettings
from gridsentry.state import State

LEAST_GAMMA = 1.6
_REACHES = 64


class GlrSettings(StatisticSettings):
    step: float = Field(default=6.0, gt=0, description=StatisticSettings.about("step"))
    clip: float = Field(default=8.0, ge=0, description=StatisticSettings.about("clip"))
    gamma: float = Field(default=2.0, description="The least error that matters, in sigmas.")
    centred: bool = Field(
        default=True,
        description="Take off what clean meters sum to, or a large grid's alarm could never clear.",
    )

    @field_validator("gamma")
    @classmethod
    def _drifts_down(cls, gamma: float) -> float:
        if gamma < LEAST_GAMMA:
            raise ValueError(
                f"below {LEAST_GAMMA} the statistic grows on clean data and must alarm"
            )
        return gamma


class Glr(Statistic):
    """Per meter, a CUSUM of the log-likelihood ratio for the likeliest error of at least gamma.

    The statistic is their sum. It follows equations 12, 17 and 19, and so works on the raw
    residual, which is the standardised one times `reach`. It ignores the error's sign, and so
    needs a larger error than `signed` does.

    >>> glr = Glr(GlrSettings(), Scope(meters=3, grid_meters=3))
    >>> residual = np.random.default_rng(1).normal(size=(40, 3))
    >>> residual[20:, 1] += 3
    >>> statistic = glr.update(residual, np.ones((40, 3)), np.ones(3, bool))
    >>> bool(statistic[:20].max() < 6), bool(statistic[-1] > 50)
    (True, True)
    """

    Settings = GlrSettings

    def __init__(self, settings: GlrSettings, scope: Scope) -> None:
        super().__init__(settings, scope)
        self._sums = np.zeros(scope.meters)
        self._clean = _clean_means(settings.gamma) * settings.centred

    def update(self, residual: Floats, reach: Floats, counted: Mask) -> Floats:
        constants = (self.settings.gamma, self.settings.limit, self.scope.ceiling)
        return _accumulate(self._sums, self._clean, constants, residual, reach, counted)

    def reset(self) -> None:
        self._sums[:] = 0

    def snapshot(self) -> State:
        return {"sums": self._sums.copy()}

    def restore(self, state: State) -> None:
        self._sums[:] = state["sums"]


@cache
def _clean_means(gamma: float) -> Floats:
    """The mean of a clean meter's CUSUM, for each `reach` from 0 to 1, by Spitzer's identity."""
    noise = np.abs(np.random.default_rng(0).standard_normal((6, 8000)))
    means = []
    for reach in np.linspace(0, 1, _REACHES + 1):
        size = noise * reach
        walks = np.where(size >= gamma, size**2 / 2, size * gamma - gamma**2 / 2).cumsum(axis=0)
        means.append((np.maximum(walks, 0).mean(axis=1) / np.arange(1, 7)).sum())
    return np.array(means)


@compiled
def _accumulate(
    sums: Floats,
    clean: Floats,
    constants: tuple[float, float, float],
    residual: Floats,
    reach: Floats,
    counted: Mask,
) -> Floats:
    gamma, limit, ceiling = constants
    statistic = np.empty(len(residual))
    for scan in range(len(residual)):
        total, usual = 0.0, 0.0
        for meter in range(len(sums)):
            # A meter that is not tested counts as exact, so that its sum wears away.
            size = 0.0
            if counted[meter] and not math.isnan(residual[scan, meter]):
                size = min(abs(residual[scan, meter]), limit) * reach[scan, meter]
                usual += clean[int(reach[scan, meter] * _REACHES + 0.5)]
            least = min(size, gamma)
            gain = 0.5 * size * size - 0.5 * (gamma - least) ** 2
            sums[meter] = max(sums[meter] + gain, 0.0)
            total += sums[meter]
        if total - usual > ceiling:
            sums *= (ceiling + usual) / total
        statistic[scan] = max(total - usual, 0.0)
    return statistic
