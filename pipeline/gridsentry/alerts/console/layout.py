"""Placing a graph's nodes when a case gives no coordinates: each group in a box of its own."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridsentry.arrays import Floats, Ints

WIDTH, HEIGHT = 1500.0, 1000.0

_PIVOTS = 30
_STRESS_ROUNDS = 60
# Stress majorisation takes time in the square of a group's size.
_MOST_NODES_STRESSED = 400
_GAP, _MARGIN, _TITLE = 6.0, 26.0, 26.0


def lay_out(graph: sparse.csr_array, group: Ints, group_count: int) -> tuple[Floats, Floats]:
    """Each node's x and y, and each group's left, top, width and height."""
    rough = _by_pivots(graph)
    members = [np.flatnonzero(group == each) for each in range(group_count)]
    centres = np.array([rough[nodes].sum(axis=0) / max(len(nodes), 1) for nodes in members])
    weights = np.maximum([len(nodes) for nodes in members], len(group) / (3 * group_count))
    boxes = _share_out(centres, weights, np.array([0, 0, WIDTH, HEIGHT]))
    boxes += np.minimum(_GAP, boxes[:, 2:].min() / 8) * np.array([1, 1, -2, -2])
    points = np.zeros((len(group), 2))
    for nodes, box in zip(members, boxes, strict=True):
        if len(nodes):
            margins = np.array([_MARGIN, _MARGIN + _TITLE, -2 * _MARGIN, -2 * _MARGIN - _TITLE])
            inner = box + margins * min(1.0, box[2:].min() / 250)
            points[nodes] = _fill(graph[nodes][:, nodes], rough[nodes], inner)
    return points, boxes


def _hops(graph: sparse.csr_array, sources: Ints) -> Floats:
    hops: Floats = csgraph.dijkstra(graph, unweighted=True, indices=sources)
    reached = np.isfinite(hops)
    return np.where(reached, hops, hops[reached].max() / 2 + 1)


def _by_pivots(graph: sparse.csr_array) -> Floats:
    """Classical scaling from a few far-apart nodes (pivot MDS), with ties broken by a seed."""
    rows = [_hops(graph, np.array([0]))[0]]
    while len(rows) < _PIVOTS:
        rows.append(_hops(graph, np.array([np.min(rows, axis=0).argmax()]))[0])
    squares = np.square(rows).T
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    points = centred @ (axes * np.sign(axes[np.abs(axes).argmax(axis=0), [0, 1]]))
    jitter = np.random.default_rng(0).normal(0, 1e-3, points.shape)
    return np.asarray(points / max(points.std(), 1e-9) + jitter)


def _relaxed(graph: sparse.csr_array, points: Floats) -> Floats:
    """Stress majorisation: distances on the page come to match those in the graph."""
    hops = _hops(graph, np.arange(len(points)))
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    at = (points - points.mean(axis=0)) @ np.array([1, 1j])
    at *= hops.mean() / np.abs(at).mean()
    for _ in range(_STRESS_ROUNDS):
        push = weight * hops / np.maximum(np.abs(at[:, None] - at), 1e-9)
        at = (weight @ at + push.sum(axis=1) * at - push @ at) / weight.sum(axis=1)
    return np.column_stack([at.real, at.imag])


def _fill(graph: sparse.csr_array, points: Floats, box: Floats) -> Floats:
    """Between the graph's own shape and an even spread, so that no nodes hide each other."""
    shape_share = 0.55 if graph.nnz else 0.0
    if len(points) > _MOST_NODES_STRESSED:
        shape_share /= 3
    elif graph.nnz:
        points = _relaxed(graph, points)
    unit = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    shaped = box[:2] + unit * box[2:]
    cells = _share_out(shaped, np.ones(len(points)), box)
    return np.asarray(shape_share * shaped + (1 - shape_share) * (cells[:, :2] + cells[:, 2:] / 2))


def _share_out(points: Floats, weights: Floats, whole: Floats) -> Floats:
    """Cut a box into one for each point, sized by its weight, keeping neighbours together."""
    boxes, pending = np.zeros((len(points), 4)), [(np.arange(len(points)), whole)]
    while pending:
        which, box = pending.pop()
        if len(which) == 1:
            boxes[which] = box
            continue
        axis = int(box[3] > box[2])
        which = which[np.argsort(points[which, axis], kind="stable")]
        shares = np.cumsum(weights[which])[:-1] / weights[which].sum()
        cut = int(np.abs(shares - 0.5).argmin())
        first, second = box.copy(), box.copy()
        first[2 + axis] *= shares[cut]
        second[axis] += first[2 + axis]
        second[2 + axis] -= first[2 + axis]
        pending += [(which[: cut + 1], first), (which[cut + 1 :], second)]
    return boxes
