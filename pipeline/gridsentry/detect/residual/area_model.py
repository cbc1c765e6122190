"""What one area's residual detection knows before any scan comes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, compiled
from gridsentry.detect.residual.conditioning import Conditioning
from gridsentry.grid.estimator import Projection
from gridsentry.grid.meters import Meter
from gridsentry.grid.model import MeasurementModel, ModelName
from gridsentry.grid.network import Network


@dataclass(frozen=True, eq=False)
class AreaModel:
    """Its input has a column for each of `meters` but the firm ones, then for each of `switches`.

    meters: what it models, with the firm ones last. It answers for the `scored` ones.
    loading: the least and greatest mean active flow in the history, per unit.
    watched: the buses whose estimated injection it follows.
    whole: under ADMM, the grid's model, whose projection this area's residuals have.
    """

    network: Network
    meters: list[Meter]
    switches: list[Meter]
    scored: Mask
    name: ModelName
    gain: Floats
    offset: Floats
    conditioning: Conditioning
    loading: tuple[float, float] = (0.0, np.inf)
    watched: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    whole: "AreaModel | None" = None

    @cached_property
    def model(self) -> MeasurementModel:
        return MeasurementModel(self.network, self.meters, self.name)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.model)

    @cached_property
    def places(self) -> Ints:
        """Of its meters among the whole grid's."""
        if self.whole is None:
            return np.arange(len(self.meters))
        place = {meter: at for at, meter in enumerate(self.whole.meters)}
        return np.array([place[meter] for meter in self.meters], np.int64)

    @cached_property
    def variance(self) -> Floats:
        """Of each meter's residual, at the typical operating point."""
        projection = (self.whole or self).projection
        return np.where(projection.blind, 0.0, projection.variance)[self.places]

    @cached_property
    def bus(self) -> Ints:
        return np.array([meter.bus for meter in self.meters], np.int64)

    @cached_property
    def _per_unit(self) -> Floats:
        return np.array([meter.per_unit for meter in self.meters if not meter.firm])

    @cached_property
    def _active(self) -> Floats:
        active = np.array([meter.kind == "p" for meter in self.meters])
        return np.where(active, 1 / max(int(active.sum()), 1), 0.0)

    @property
    def input_width(self) -> int:
        return len(self._per_unit) + len(self.switches)

    def readings(self, values: Floats) -> Floats:
        """(scans, meters): calibrated and per unit, with zeros for the firm meters."""
        return _calibrated(values, self._per_unit, self.offset, self.gain, len(self.meters))

    def statuses(self, values: Floats) -> Floats:
        return values[:, len(self._per_unit) : self.input_width]

    def loading_of(self, fitted: Floats) -> Floats:
        loading: Floats = np.abs(fitted) @ self._active
        return loading


@compiled
def _calibrated(
    values: Floats, per_unit: Floats, offset: Floats, gain: Floats, meters: int
) -> Floats:
    readings = np.zeros((len(values), meters))
    for scan in range(len(values)):
        for at in range(len(per_unit)):
            readings[scan, at] = (values[scan, at] * per_unit[at] - offset[at]) / gain[at]
    return readings
