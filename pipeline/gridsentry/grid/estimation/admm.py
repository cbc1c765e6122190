"""One area's part in estimating the state by ADMM (Li, Yilmaz and Wang, equations 23 to 25).

For each neighbour, an area holds a target p for the states that they share. It minimises its own
misfit plus (x - p)' C (x - p), and offers the neighbour 2x - p. Its next target is a blend of the
last one and the neighbour's offer. With C = cI and an even blend, that is the paper's recursion,
pair by pair, with the sign of equation 25 mended. No single c suits real reactances, so C is taken
from the precision with which the whole grid's meters fix those states.

Each scan starts afresh, so scans can go through their rounds in any batches.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridsentry.arrays import Floats, Ints, compiled
from gridsentry.grid.estimation.equations import (
    ANGLE,
    LEAST_PHASOR,
    Equations,
    differentiate,
    evaluate,
    wrap,
)
from gridsentry.grid.estimation.estimator import Projection
from gridsentry.grid.estimation.factor import Pattern, analyse, factorise, solve_step
from gridsentry.grid.estimation.model import MeasurementModel

# Currents and angles join when the state is roughly right, and the areas agree on the rotation.
_ROUGH_ROUNDS = 3
# A reading this far from the typical state, per unit, would wreck every area's estimate.
WILD = 30.0
# An offer ends with the PMUs' rotation, and the rank of the area that measured it.
_TRAILER = 2


@dataclass(frozen=True)
class Tuning:
    """How hard the areas pull towards agreement.

    `fixed_c` is the paper's penalty, per sigma squared. Otherwise C is `scale` precisions.
    """

    blend: float = 0.85
    scale: float = 0.15
    fixed_c: float | None = None


class Iterate(NamedTuple):
    """For some scans: (scans, states), (scans, shared states), (scans, 2) and (scans,)."""

    state: Floats
    target: Floats
    rotation: Floats
    round: Ints


class AdmmArea:
    """One area's estimator under ADMM. `links` gives each neighbour's shared states."""

    def __init__(
        self,
        name: str,
        models: Mapping[str, MeasurementModel],
        whole: Projection,
        tuning: Tuning | None = None,
    ) -> None:
        self.model, self._rank = models[name], sorted(models).index(name)
        self._tuning = tuning or Tuning()
        self._start = self.model.state_of(whole.model.network.buses.voltage)
        self.links: dict[str, slice] = {}
        shared, roots = [np.zeros(0, np.int64)], [np.zeros((0, 0))]
        for other in sorted(models.keys() - {name}):
            buses = np.intersect1d(self.model.nodes, models[other].nodes)
            if len(buses):
                around = np.union1d(self.model.nodes, models[other].nodes)
                first = sum(map(len, shared))
                shared.append(self.model.states_of(buses))
                roots.append(linalg.cholesky(self._penalty(whole, buses, around)))
                self.links[other] = slice(first, first + len(shared[-1]))
        self._shared, self._root = np.concatenate(shared), linalg.block_diag(*roots)
        own, states = self.model.pattern, len(self._start)
        rows = sparse.csr_array((np.ones(len(own.column)), own.column, own.row_start))
        rows.resize(len(self.model.meters), states)
        row, column = np.nonzero(self._root)
        shape = (len(self._shared), states)
        ties = sparse.csr_array((self._root[row, column], (row, self._shared[column])), shape)
        ties.sort_indices()
        self._pattern = analyse(sparse.vstack([rows, abs(ties).sign()], format="csr"))
        self._ties = ties.data

    def _penalty(self, whole: Projection, buses: Ints, around: Ints) -> Floats:
        states = whole.model.states_of(buses)
        if self._tuning.fixed_c is not None:
            return self._tuning.fixed_c * np.eye(len(states)) / float(whole.model.sigma.max()) ** 2
        # Angles mean nothing alone, so take them against the mean of the two areas' buses.
        width = whole.model.width
        combinations = np.zeros((len(states), width * len(whole.model.nodes)))
        combinations[::width, whole.model.states_of(around)[::width]] = -1 / len(around)
        combinations[np.arange(len(states)), states] += 1
        covariance = whole.covariance(combinations)
        covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(len(states))
        penalty: Floats = self._tuning.scale * linalg.inv(covariance)
        return (penalty + penalty.T) / 2

    def begin(self, readings: Floats) -> Iterate:
        """`readings` is (scans, meters), per unit."""
        equations, count = self.model.equations, len(readings)
        phased = (equations.function == ANGLE) & ~equations.is_current
        gaps = readings[:, phased] - self._start[self.model.width * equations.at_bus[phased]]
        turn = np.nansum(np.exp(1j * gaps), axis=1)
        rotation = np.c_[np.angle(turn), np.where(turn != 0, self._rank, np.inf)]
        state = np.tile(self._start, (count, 1))
        return Iterate(state, state[:, self._shared].copy(), rotation, np.zeros(count, np.int64))

    def hear(self, iterate: Iterate, neighbour: str, offers: Floats) -> None:
        """Take a neighbour's offers, in place. After one of NaN, a scan goes on without it."""
        link, blend = self.links[neighbour], self._tuning.blend
        iterate.target[:, link] += blend * (offers[:, :-_TRAILER] - iterate.target[:, link])
        better = offers[:, -1] < iterate.rotation[:, 1]
        iterate.rotation[better] = offers[better, -_TRAILER:]

    def offer_width(self, neighbour: str) -> int:
        link = self.links[neighbour]
        return int(link.stop - link.start + _TRAILER)

    def step(
        self, iterate: Iterate, readings: Floats, model: MeasurementModel
    ) -> dict[str, Floats]:
        """Do one round in place, with `self.model.on(...)`, and give the offers to send."""
        _step(
            (model.equations, self._pattern, self._ties, self._shared, self._root),
            self._start,
            np.require(readings, np.float64, ["C", "W"]),
            iterate,
        )
        iterate.round[:] += 1
        offers = 2 * iterate.state[:, self._shared] - iterate.target
        return {name: np.c_[offers[:, link], iterate.rotation] for name, link in self.links.items()}

    def finished(self, iterate: Iterate) -> Floats:
        """The states, in the PMUs' own frame."""
        states = iterate.state.copy()
        states[:, :: self.model.width] += iterate.rotation[:, :1]
        return states


@compiled
def _step(
    problem: tuple[Equations, Pattern, Floats, Ints, Floats],
    start: Floats,
    readings: Floats,
    iterate: Iterate,
) -> None:
    """One Gauss-Newton step for each scan."""
    equations, pattern, ties, shared, root = problem
    meters, width = readings.shape[1], 1 if equations.linear else 2
    jacobian, factor = np.empty(len(pattern.column)), np.empty(len(pattern.factor_row))
    for entry in range(len(ties)):
        jacobian[len(jacobian) - len(ties) + entry] = ties[entry]
    voltage, phasor = np.empty(len(start) // width, np.complex128), np.empty(meters, np.complex128)
    value, step = np.empty(meters), np.empty(len(start))
    misfit, moved = np.empty(meters + len(shared)), np.empty(meters + len(shared))
    used = np.empty(len(misfit), np.bool_)
    damping = np.full(len(start), 1e-3 if equations.linear else 10.0)
    for scan in range(len(readings)):
        state, target = iterate.state[scan], iterate.target[scan]
        evaluate(equations, state, voltage, phasor, value)
        differentiate(equations, state, voltage, phasor, jacobian)
        for row in range(meters):
            gap, is_angle = readings[scan, row] - value[row], equations.function[row] == ANGLE
            gap = wrap(gap - iterate.rotation[scan, 0]) if is_angle and math.isfinite(gap) else gap
            early = iterate.round[scan] < _ROUGH_ROUNDS and (is_angle or equations.is_current[row])
            faint = equations.is_current[row] and abs(phasor[row]) <= LEAST_PHASOR
            used[row] = abs(gap) < WILD and not early and not faint
            misfit[row] = gap * equations.precision[row] if used[row] else 0.0
        for tie in range(len(shared)):
            used[meters + tie], gap = not math.isnan(target[tie]), 0.0
            for other in range(tie, len(shared) if used[meters + tie] else 0):
                if root[tie, other]:
                    gap += root[tie, other] * (target[other] - state[shared[other]])
            misfit[meters + tie] = gap
        factorise(pattern, jacobian, used, damping, factor)
        step[:] = 0.0
        solve_step(pattern, jacobian, factor, misfit, step, moved)
        share = 1.0 if equations.linear else min(1.0, 0.3 / max(np.abs(step).max(), 1e-300))
        for at in range(len(state)):
            state[at] += share * step[at]
