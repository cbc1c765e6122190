"""An area's model in one topology, where a split bus has a node for each of its sections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask
from gridsentry.detect.residual.model.area import AreaModel
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.estimation.tracking import LARGEST_ERROR, Estimates
from gridsentry.grid.meters import NO_BRANCH
from gridsentry.grid.network import Network
from gridsentry.grid.topology import Split, dead_buses, with_sections

# A sum that the other meters give no better than this, in the meter's sigmas, checks nothing.
_VAGUEST_SUM = 10.0


@dataclass(frozen=True, eq=False)
class Topology:
    """An area's model with its branches and buses in one arrangement.

    `dead` marks the meters at buses that are cut off from every generator."""

    model: MeasurementModel
    dead: Mask
    sections: "Sections | None" = None

    @classmethod
    def of(cls, area: AreaModel, network: Network, splits: Sequence[Split] = ()) -> "Topology":
        dead = dead_buses(network)[area.bus]
        if not splits:
            return cls(area.model.on(network), dead)
        sections = Sections(area, network, splits)
        return cls(sections.model, dead, sections)

    def in_estimate(self, wanted: Mask) -> Mask:
        return wanted & ~self.sections.is_summed if self.sections else wanted


def state_columns(source: MeasurementModel, target: MeasurementModel) -> Ints:
    """Where each of `target`'s states lies in `source`'s, for two topologies of one area.

    A section that `source` lacks takes its bus's state.
    """
    places = {identity[:2]: at for at, identity in enumerate(_identities(source))}
    places |= {identity: at for at, identity in enumerate(_identities(source))}
    nodes = np.array([places.get(each, places[each[:2]]) for each in _identities(target)])
    columns: Ints = (source.width * nodes[:, None] + np.arange(source.width)).ravel()
    return columns


def _identities(model: MeasurementModel) -> list[tuple[int, ...]]:
    """For each node: its kind, which is 0 for a bus; its number or place; and its position."""
    network = model.network
    kinds, places = np.divmod(model.nodes, max(network.bus_count, network.branch_count))
    numbers = np.where(kinds == 0, network.buses.number[places * (kinds == 0)], places)
    return list(zip(kinds.tolist(), numbers.tolist(), places.tolist(), strict=True))


class Sections:
    """Flow meters go with their branches, and all others stay on the bus's first section.

    An injection meter reads the sum over the sections, which no row of a model can say. So it
    stays out of the estimate, and is tested against the sum that the other meters give.
    """

    def __init__(self, area: AreaModel, network: Network, splits: Sequence[Split]) -> None:
        self._area, self.splits = area, tuple(splits)
        self.nodes = network.bus_count + np.arange(len(splits))
        moved = {
            (split.bus, branch): node
            for split, node in zip(splits, self.nodes.tolist(), strict=True)
            for branch in split.branches
        }
        meters = [
            replace(m, bus=moved[m.bus, m.branch]) if (m.bus, m.branch) in moved else m
            for m in area.meters
        ]
        self.model = MeasurementModel(with_sections(network, splits), meters, area.name)
        self.buses = np.array([split.bus for split in splits])
        is_injection = [m.kind in ("p", "q") and m.branch == NO_BRANCH for m in meters]
        self.at_split: Mask = np.isin(area.bus, self.buses) & np.array(is_injection)
        self.is_summed: Mask = self.at_split & self.model.is_read
        self._summed = np.flatnonzero(self.is_summed)
        self._spreads = lru_cache(maxsize=8)(self._find_spreads)

    @cached_property
    def _probed(self) -> tuple[MeasurementModel, Ints]:
        """The model with each summed meter again on its bus's other section, and its columns."""
        section = dict(zip(self.buses.tolist(), self.nodes.tolist(), strict=True))
        meters = self.model.meters
        probes = [replace(meters[row], bus=section[meters[row].bus]) for row in self._summed]
        model = MeasurementModel(self.model.network, meters + probes, self._area.name)
        return model, state_columns(self.model, model)

    def _find_spreads(self, used: bytes) -> Floats:
        """Of each summed meter's residual, in its sigmas. NaN where it cannot be checked."""
        count = len(self.is_summed)
        mask = np.pad(np.frombuffer(used, bool), (0, len(self._summed)))
        projection, spreads = Projection(self._probed[0], used=mask), np.empty(len(self._summed))
        for at, row in enumerate(self._summed.tolist()):
            both = projection.leverage[[row, count + at]].sum()
            spreads[at] = np.sqrt(1 + max(both + 2 * projection.pull(row)[count + at], 0))
        return np.where(spreads < _VAGUEST_SUM, spreads, np.nan)

    def unchecked(self, used: Mask) -> Ints:
        """The summed meters that these others cannot check."""
        unchecked: Ints = self._summed[np.isnan(self._spreads(used.tobytes()))]
        return unchecked

    def add_up(self, readings: Floats, estimates: Estimates, used: Mask) -> None:
        """Mend one scan's `estimates` for the summed meters, given those that were `used`."""
        (model, columns), rows = self._probed, self._summed
        parts = model.values(estimates.states, columns)[0, len(used) :]
        spread = self._spreads(used.tobytes())
        estimates.fitted[0, rows] += parts
        errors = (readings[rows] - estimates.fitted[0, rows]).clip(-LARGEST_ERROR, LARGEST_ERROR)
        estimates.residual[0, rows] = residual = errors / self.model.sigma[rows] / spread
        estimates.reach[0, rows] = np.where(np.isnan(residual), 0.0, 1 / spread)

    @cached_property
    def differences(self) -> Floats:
        """(sections x width, states): gives each section's voltage less its bus's."""
        model, width = self.model, self.model.width
        signs = (model.nodes == self.nodes[:, None]) * 1.0 - (model.nodes == self.buses[:, None])
        return np.kron(signs, np.eye(width))

    @cached_property
    def _whitening(self) -> Floats:
        used = ~(self.model.is_setting | self.is_summed)
        covariance = Projection(self.model, used=used).covariance(self.differences)
        count, width = len(self.splits), self.model.width
        own = np.einsum("sisj->sij", covariance.reshape(count, width, count, width))
        variances, axes = np.linalg.eigh(own)
        # Turned back from the axes, since rounding picks their signs.
        scales = np.maximum(variances, 1e-12) ** -0.5
        whitening: Floats = np.einsum("sik,sk,sjk->sij", axes, scales, axes)
        return whitening

    def across(self, state: Floats) -> Floats:
        """(splits, width): the voltage across each split, standard normal if the bus is whole."""
        differences = (self.differences @ state).reshape(len(self.splits), -1)
        across: Floats = np.einsum("sij,sj->si", self._whitening, differences)
        return across
