"""From an area's readings to its residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsentry.arrays import Floats, Mask
from gridsentry.detect.residual.conditioning import Conditioning
from gridsentry.grid.estimator import Estimator, Projection
from gridsentry.grid.meters import Meter
from gridsentry.grid.model import MeasurementModel, ModelName
from gridsentry.grid.network import Network
from gridsentry.grid.tracking import Estimates
from gridsentry.state import State

# A reading this far out is left out of its scan at once, so that a spike taints no other meter.
GROSS = 8.0


@dataclass(frozen=True, eq=False)
class AreaModel:
    """The meters that one area reads, with their calibration. It answers for the `scored` ones."""

    network: Network
    meters: list[Meter]
    scored: Mask
    name: ModelName
    gain: Floats
    offset: Floats
    conditioning: Conditioning
    # The least and greatest mean active flow in the history, per unit.
    loading: tuple[float, float] = (0.0, np.inf)

    @cached_property
    def model(self) -> MeasurementModel:
        return MeasurementModel(self.network, self.meters, self.name)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.model)

    @cached_property
    def per_unit(self) -> Floats:
        return np.array([meter.per_unit for meter in self.meters])

    @cached_property
    def _active(self) -> Mask:
        return np.array([meter.kind == "p" for meter in self.meters])

    def loading_of(self, fitted: Floats) -> Floats:
        loading: Floats = np.abs(fitted[:, self._active]).sum(axis=1) / max(self._active.sum(), 1)
        return loading


@dataclass(frozen=True)
class Residuals:
    """`white` is what the statistics read. `estimates.residual` still has its true size."""

    estimates: Estimates
    white: Floats


class ResidualSource:
    def __init__(self, area: AreaModel) -> None:
        self.area = area
        self._estimator = Estimator(area.model, gross=GROSS)
        self._blind = np.flatnonzero(area.projection.blind)
        self._previous = np.full(len(area.meters), np.nan)
        self._projection: Projection | None = area.projection

    @property
    def trusted(self) -> Mask:
        return self._estimator.trusted

    def trust(self, meter: int, *, trusted: bool) -> None:
        """A meter that is not trusted stays out of the estimate, and is still tested."""
        self._estimator.trusted[meter] = trusted
        self._projection = None

    def correlation(self, meter: int) -> Floats:
        """At the typical operating point, so that it does not depend on where a block ends."""
        if self._projection is None:
            self._projection = Projection(self._estimator.model, used=self.trusted)
        return self._projection.correlation(meter)

    def update(self, values: Floats) -> Residuals:
        area = self.area
        estimates = self._estimator.estimate((values * area.per_unit - area.offset) / area.gain)
        estimates.residual[:, self._blind] = np.nan
        return Residuals(estimates, area.conditioning.apply(estimates, self._previous))

    def snapshot(self) -> State:
        return {"estimator": self._estimator.snapshot(), "previous": self._previous.copy()}

    def restore(self, state: State) -> None:
        self._estimator.restore(state["estimator"])
        self._previous[:] = state["previous"]
        self._projection = None
