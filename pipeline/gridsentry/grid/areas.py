"""Cutting a grid into areas, and finding what lies near one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from gridsentry.arrays import Ints, Mask
from gridsentry.grid.meters import NO_BRANCH, Meter
from gridsentry.grid.network import Network

_TREES_TRIED = 48


def sensible_area_count(bus_count: int) -> int:
    """Two areas for 14 buses, four for 118 and sixteen for 2,383."""
    return max(1, round(bus_count**0.5 / 3.05 + 0.3))


def cut_into_areas(network: Network, count: int) -> Ints:
    """Each bus's area, from 1: connected parts of even size, with few branches between them."""
    area = np.zeros(network.bus_count, np.int64)
    graph = _joined_up(network.adjacency)
    random = np.random.default_rng(0)
    pending = [(np.arange(network.bus_count), count)]
    while pending:
        buses, parts = pending.pop()
        if parts == 1 or len(buses) == 1:
            area[buses] = area.max() + 1
            continue
        inside = _bisect(graph[buses][:, buses], (parts // 2) / parts, random)
        share = int(np.clip(round(parts * inside.mean()), 1, parts - 1))
        share = int(np.clip(share, parts - (~inside).sum(), inside.sum()))
        pending += [(buses[inside], share), (buses[~inside], parts - share)]
    _, first_bus = np.unique(area, return_index=True)
    return (np.argsort(np.argsort(first_bus)) + 1)[area - 1]


def _joined_up(graph: sparse.csr_array) -> sparse.csr_array:
    """Chain the islands together, so that each falls into some area."""
    _, island = csgraph.connected_components(graph)
    _, heads = np.unique(island, return_index=True)
    links = sparse.csr_array((np.ones(len(heads) - 1), (heads[:-1], heads[1:])), shape=graph.shape)
    return graph + links + links.T


def _bisect(graph: sparse.csr_array, share: float, random: np.random.Generator) -> Mask:
    """Cut one edge of a spanning tree, which leaves both sides connected. The best try wins."""
    size = graph.shape[0]
    start, end = sparse.triu(graph).nonzero()

    def cost(inside: Mask) -> float:
        crossing = int((inside[start] != inside[end]).sum())
        return crossing / math.sqrt(size) + 25 * abs(float(inside.mean()) - share)

    candidates = []
    for _ in range(_TREES_TRIED):
        # Edges across a far pair's halfway line are dear, so the tree seldom crosses it.
        near = csgraph.dijkstra(graph, indices=random.integers(size), unweighted=True)
        far = csgraph.dijkstra(graph, indices=near.argmax(), unweighted=True)
        side = far - csgraph.dijkstra(graph, indices=far.argmax(), unweighted=True)
        side = side + random.random(size) * 0.5
        half = side < np.quantile(side, share)
        weights = 1 + random.random(len(start)) + (half[start] != half[end])
        tree = csgraph.minimum_spanning_tree(sparse.csr_array((weights, (start, end)), graph.shape))
        candidates.append(_subtree_of_size(tree, share * size))
    return min(candidates, key=cost)


def _subtree_of_size(tree: sparse.csr_array, wanted: float) -> Mask:
    order, parent = csgraph.depth_first_order(tree, 0, directed=False)
    below, parents = [1] * len(order), parent.tolist()
    for bus in order[:0:-1].tolist():
        below[parents[bus]] += below[bus]
    sizes = np.array(below)[order[1:]]
    misfit = np.abs(np.stack([sizes, len(order) - sizes]) - wanted)
    flipped, place = np.unravel_index(misfit.argmin(), misfit.shape)
    inside = np.zeros(len(order), bool)
    inside[order[place + 1 : place + 1 + sizes[place]]] = True
    return ~inside if flipped else inside


@dataclass(frozen=True, eq=False)
class Places:
    """Meters' places as arrays, so that no area need walk the list. `other` is the far bus."""

    meters: Sequence[Meter]
    area: NDArray[np.str_]
    bus: Ints
    other: Ints
    is_injection: Mask

    @classmethod
    def of(cls, network: Network, meters: Sequence[Meter]) -> "Places":
        bus = np.array([meter.bus for meter in meters], np.int64)
        branch = np.array([meter.branch for meter in meters], np.int64)
        is_power = np.array([meter.kind in ("p", "q") for meter in meters], bool)
        lines, other, flows = network.branches, bus.copy(), branch != NO_BRANCH
        other[flows] = (lines.from_bus + lines.to_bus)[branch[flows]] - bus[flows]
        area = np.array([meter.area for meter in meters], str)
        return cls(meters, area, bus, other, is_power & ~flows)

    def buses(self, chosen: Mask | Ints) -> Ints:
        """Those at either end of the chosen meters."""
        return np.concatenate([self.bus[chosen], self.other[chosen]])


def meters_near(network: Network, places: Places, buses: Ints, depth: int) -> Mask:
    """The meters that lie wholly within `depth` branches of these buses. With no depth, none."""
    near = np.zeros(network.bus_count, bool)
    near[buses] = depth > 0
    for _ in range(depth):
        near |= network.adjacency @ near > 0
    surrounded = network.adjacency @ ~near == 0
    whole: Mask = ~places.is_injection | surrounded[places.bus]
    return near[places.bus] & near[places.other] & whole
