"""Where a set of meters leaves a grid open: what it cannot observe, tell apart or protect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridsentry.arrays import Ints
from gridsentry.grid.estimation.estimator import ALIKE, Projection
from gridsentry.grid.estimation.model import KINDS_READ, MeasurementModel, ModelName
from gridsentry.grid.estimation.tracking import CRITICAL
from gridsentry.grid.meters import ANGLES, Meter, meter_everything, place_meter
from gridsentry.grid.network import Network
from gridsentry.grid.topology import dead_buses

# A meter is weak when less than this share of its error's variance shows in its residual.
WEAK = 0.1
# An estimate this many times more uncertain, in variance, than a meter's reading is no estimate.
_UNOBSERVED = 1e3
_UNCUTTABLE = 1_000_000
_MOST_STUDIED = 150


@dataclass(frozen=True)
class Cut:
    """Falsifying these meters would shift these buses' angles and leave no residual."""

    buses: list[int]
    meters: list[str]


class Exposure:
    """A study of the whole grid, with every meter that could be added as a candidate."""

    def __init__(self, network: Network, meters: Sequence[Meter], name: ModelName) -> None:
        self._network, self._count = network, len(meters)
        probes = meter_everything(network, active_only=name == "dc")
        far_ends = [
            place_meter(network, "p", int(network.branches.to_bus[branch]), branch)
            for branch in np.flatnonzero(network.branches.closed).tolist()
        ]
        self._meters = [*meters, *(m for m in probes + far_ends if m.kind in KINDS_READ[name])]
        self._model = MeasurementModel(network, self._meters, name)
        self._installed = (np.arange(len(self._meters)) < len(meters)) & ~self._model.is_setting
        self._real = self._installed & ~self._model.equations.is_constraint
        self._projection = Projection(self._model, used=self._installed)

    def unobservable_buses(self) -> list[int]:
        """Those that no chain of known flows ties to the main part, or with no known voltage."""
        network, known = self._network, self._projection.leverage < _UNOBSERVED
        probes = list(zip(self._meters, known, strict=True))[self._count :]
        tied = [m.branch for m, seen in probes if seen and m.kind == "p" and m.branch >= 0]
        ends = (network.branches.from_bus[tied], network.branches.to_bus[tied])
        graph = sparse.csr_array((np.ones(len(tied)), ends), (network.bus_count,) * 2)
        part = csgraph.connected_components(graph, directed=False)[1]
        anchored = [part[m.bus] for m in self._meters[: self._count] if m.kind == "va"]
        unknown = ~np.isin(part, anchored or [np.bincount(part).argmax()])
        unknown[[m.bus for m, seen in probes if m.kind == "v" and not seen]] = True
        return [int(number) for number in network.buses.number[unknown & ~dead_buses(network)]]

    def critical_sets(self) -> list[list[str]]:
        """Groups in which an error on one meter looks just like an error on another."""
        variance, groups = self._projection.variance, []
        left = self._real & (variance >= CRITICAL)
        # The variances of a critical set sum to at most 1, so it has a meter under a half.
        for meter in np.flatnonzero(left & (variance < 0.52)).tolist():
            if left[meter]:
                group = left & (np.abs(self._projection.correlation(meter)) >= ALIKE)
                left &= ~group
                groups.append([self._meters[member].id for member in np.flatnonzero(group)])
        return [group for group in groups if len(group) > 1]

    def cheapest_cuts(self, most: int) -> list[Cut]:
        """The cheapest cuts through the grid, where a cut costs each meter that spans it."""
        network, spans = self._network, self._spans()
        cost = np.where(self._real, 1, _UNCUTTABLE)[: self._count]
        lines = np.flatnonzero(network.branches.closed)
        start, end = network.branches.from_bus[lines], network.branches.to_bus[lines]
        least = cost @ spans[:, start].multiply(spans[:, end])
        graph, found = _cut_graph(spans, cost), dict[tuple[int, ...], Cut]()
        for line in np.argsort(least, kind="stable")[:_MOST_STUDIED]:
            flow = csgraph.maximum_flow(graph, int(start[line]), int(end[line]))
            if flow.flow_value >= _UNCUTTABLE:
                continue
            reached = csgraph.breadth_first_order(graph - flow.flow > 0, start[line])[0]
            inside = np.isin(np.arange(spans.shape[1]), reached)
            cut = np.flatnonzero((spans @ inside > 0) & (spans @ ~inside > 0))
            # The last node is the PMUs' clock, which no attack on readings moves.
            flipped = inside[-1] if spans[:, [-1]].nnz else 2 * inside.sum() > network.bus_count
            buses = network.buses.number[(inside ^ flipped)[:-1]].tolist()
            found[tuple(cut)] = Cut(buses, [self._meters[meter].id for meter in cut])
        ranked = sorted(found.values(), key=lambda each: (len(each.meters), len(each.buses)))
        return [each for each in ranked if each.meters][:most]

    def _spans(self) -> sparse.csr_array:
        """(meters, buses and the clock): whose angles each installed meter depends on."""
        equations, network = self._model.equations, self._network
        row = np.repeat(np.arange(len(self._meters)), np.diff(equations.row_start))
        kind = np.array([meter.kind for meter in self._meters])
        counts = self._installed[row] & (kind[row] != "v") & (equations.weight != 0)
        timed = np.flatnonzero(self._installed & np.isin(kind, ANGLES))
        rows = np.r_[row[counts], timed]
        nodes = np.r_[self._model.nodes[equations.bus[counts]], [network.bus_count] * len(timed)]
        shape = (self._count, network.bus_count + 1)
        return sparse.csr_array((np.ones(len(rows), np.int64), (rows, nodes.astype(int))), shape)

    def best_additions(self, most: int, cuts: Sequence[Cut]) -> list[Meter]:
        """Greedily, those that most help the critical and weak meters; then PMUs in the cuts."""
        places = {(m.kind, m.bus, m.branch) for m in self._meters[: self._count]}
        free = np.array([(m.kind, m.bus, m.branch) not in places for m in self._meters])
        used, chosen = self._installed.copy(), list[Meter]()
        while len(chosen) < most:
            projection = Projection(self._model, used=used)
            # Observing something new is worth as much as mending one critical measurement.
            gain = (projection.leverage >= _UNOBSERVED) * 1.0
            weak = np.flatnonzero(self._real & projection.used & (projection.variance < WEAK))
            for meter in weak[np.argsort(projection.variance[weak])][:_MOST_STUDIED].tolist():
                added = projection.pull(meter) ** 2 / (1 + projection.leverage)
                gain += np.minimum(added, WEAK - projection.variance[meter]) / WEAK
            best = int((gain * (free & ~used)).argmax())
            if gain[best] < 0.2 or used[best] or not free[best]:
                break
            used[best] = True
            chosen.append(self._meters[best])
        buses = dict.fromkeys(self._network.bus_position[each.buses[0]] for each in cuts)
        phasors = [
            place_meter(self._network, "va", bus) for bus in buses if ("va", bus, -1) not in places
        ]
        return (chosen + phasors)[:most]


def _cut_graph(spans: sparse.csr_array, cost: Ints) -> sparse.csr_array:
    """Each meter becomes an edge of its cost, which all its buses lead into and out of."""
    free = spans * _UNCUTTABLE
    through = sparse.diags_array(cost, dtype=np.int64)
    blocks = [[None, free.T, None], [None, None, through], [free, None, None]]
    return sparse.block_array(blocks, format="csr").astype(np.int32)
