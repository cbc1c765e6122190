"""The AC and DC measurement models of a set of meters, over just the buses that they touch."""

import copy
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import sparse

from gridsentry.arrays import Complexes, Floats, Ints
from gridsentry.grid.equations import (
    ACTIVE,
    ANGLE,
    LEAST_PHASOR,
    MAGNITUDE,
    REACTIVE,
    Equations,
    evaluate_scans,
)
from gridsentry.grid.factor import analyse, elimination_order
from gridsentry.grid.meters import NO_BRANCH, Meter
from gridsentry.grid.network import Network

ModelName = Literal["ac", "dc"]

_FUNCTION = {"p": ACTIVE, "q": REACTIVE, "v": MAGNITUDE, "i": MAGNITUDE, "va": ANGLE, "ia": ANGLE}
KINDS_READ: dict[ModelName, tuple[str, ...]] = {"ac": tuple(_FUNCTION), "dc": ("p", "va")}


class MeasurementModel:
    """Values are per unit. `buses` lists the network positions that the state covers.

    A *terminal* is one end of a branch: first all the starts, then all the ends. It keeps
    those that its meters read, once for each `_reader`.
    """

    def __init__(self, network: Network, meters: Sequence[Meter], name: ModelName = "ac") -> None:
        self.network, self.meters = network, list(meters)
        self.linear = name == "dc"
        self.width = 1 if self.linear else 2
        self.sigma = np.array([meter.sigma * meter.per_unit for meter in meters])
        self._at = np.array([meter.bus for meter in meters], np.int64)
        self._kind = np.array([meter.kind for meter in meters])
        self._reads_own_bus = np.isin(self._kind, ("v", "va"))
        self._lay_out(network)
        self.equations = Equations(
            self.linear,
            np.array([_FUNCTION[meter.kind] for meter in meters], np.uint32),
            self._local_at.astype(np.uint32),
            self._rows.indptr.astype(np.uint32),
            self._rows.indices.astype(np.uint32),
            *self._weights(network),
            1 / self.sigma,
            np.isin(self._kind, ("i", "ia")),
            np.array([meter.firm for meter in meters]),
        )

    def _lay_out(self, network: Network) -> None:
        """Fix the sparsity. It covers open branches too, so that switching changes only values."""
        count, lines = len(self.meters), network.branches
        near, far = np.r_[lines.start, lines.end], np.r_[lines.end, lines.start]
        branch = np.array([meter.branch for meter in self.meters], np.int64)
        self._injection = (branch == NO_BRANCH) & np.isin(self._kind, ("p", "q"))
        # For each meter, the branch whose power it reads, if any.
        self.power_of = np.where(np.isin(self._kind, ("p", "q")), branch, NO_BRANCH)
        flows, injections = np.flatnonzero(branch != NO_BRANCH), np.flatnonzero(self._injection)
        at_end = near[branch[flows]] != self._at[flows]
        terminals = np.arange(len(near))
        at_bus = sparse.csr_array(
            (np.ones(len(terminals)), (near, terminals)), (network.bus_count, len(terminals))
        )
        owner, summed = at_bus[self._at[injections]].nonzero()
        self._reader = np.r_[flows, injections[owner]]
        terminal = np.r_[branch[flows] + at_end * network.branch_count, summed]
        self._near, self._far = near[terminal], far[terminal]
        self._is_end, self._branch = (
            terminal >= network.branch_count,
            terminal % max(network.branch_count, 1),
        )

        row = np.r_[np.arange(count), self._reader, self._reader]
        bus = np.r_[self._at, self._near, self._far]
        touched, bus = np.unique(bus, return_inverse=True)
        shape = (count, len(touched))
        order = elimination_order(sparse.csr_array((np.ones(len(row)), (row, bus)), shape))
        self.buses = touched[order]
        bus = np.argsort(order)[bus]
        self._local_at = bus[:count]
        keys, self._entry = np.unique(row * shape[1] + bus, return_inverse=True)
        self._rows = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape)
        entries = sparse.kron(self._rows, np.ones((1, self.width)), format="csr")
        entries.sort_indices()
        self.pattern = analyse(entries)

    def _weights(self, network: Network) -> tuple[Complexes, Floats]:
        """The `weight` and `constant` of its equations."""
        near, far, constant = self._terminal_weights(network)
        shunt = network.buses.shunt[self._at] * self._injection
        own = self._reads_own_bus + (0 if self.linear else shunt)
        weight = np.zeros(self._rows.nnz, np.complex128)
        np.add.at(weight, self._entry, np.concatenate([own, near, far]))
        return weight, shunt.real + np.bincount(self._reader, constant, len(self.meters))

    def _terminal_weights(self, network: Network) -> tuple[Complexes, Complexes, Floats]:
        """What flows into each terminal read: near * its bus + far * the other bus + constant."""
        lines, read, is_end = network.branches, self._branch, self._is_end
        closed, tap = lines.closed[read], lines.tap[read]
        resistance, reactance = lines.resistance[read], lines.reactance[read]
        if self.linear:
            # A purely resistive branch has no DC model; its resistance is the nearest stand-in.
            susceptance = closed / (np.where(reactance == 0, resistance, reactance) * np.abs(tap))
            shifted, near = susceptance * np.angle(tap), susceptance.astype(np.complex128)
            return near, -near, np.where(is_end, shifted, -shifted)
        series = 1 / (resistance + 1j * reactance)
        total = series + 0.5j * lines.charging[read]
        at_start = total / np.abs(tap) ** 2 + lines.start_shunt[read]
        at_end = total + lines.end_shunt[read]
        near, far = np.where(is_end, at_end, at_start), -series / np.where(is_end, tap, tap.conj())
        # No current leaves an open end, which fixes that end's voltage in terms of the live one's.
        hanging = near - (series / np.abs(tap)) ** 2 / np.where(is_end, at_start, at_end)
        charged = lines.charged_from[read] == self._near
        return np.where(closed, near, hanging * charged), far * closed, np.zeros(len(near))

    def on(self, network: Network) -> "MeasurementModel":
        """The same meters on the same grid, with other line data or switch positions."""
        model, (weight, constant) = copy.copy(self), self._weights(network)
        model.network = network
        model.equations = self.equations._replace(weight=weight, constant=constant)
        return model

    def state_of(self, voltage: Complexes) -> Floats:
        """(..., states) from (..., all buses of the network)."""
        local = voltage[..., self.buses]
        parts = [np.angle(local), np.abs(local)][: self.width]
        return np.stack(parts, axis=-1).reshape(*local.shape[:-1], -1)

    def touches(self, buses: Ints) -> sparse.csr_array:
        """(meters, these buses): whose voltage each meter depends on."""
        return self._rows[:, self.states_of(buses)[:: self.width] // self.width]

    def states_of(self, buses: Ints) -> Ints:
        """Where these buses' angles and magnitudes lie in the state."""
        order = np.argsort(self.buses)
        local = order[np.searchsorted(self.buses, buses, sorter=order)]
        states: Ints = (self.width * local[:, None] + np.arange(self.width)).ravel()
        return states

    def voltage_of(self, state: Floats) -> Complexes:
        """(..., all buses) from (..., states). A bus outside the model keeps the case's voltage."""
        shape = (*state.shape[:-1], self.network.bus_count)
        voltage = np.broadcast_to(self.network.buses.voltage, shape).copy()
        magnitude = 1.0 if self.linear else state[..., 1::2]
        voltage[..., self.buses] = magnitude * np.exp(1j * state[..., :: self.width])
        return voltage

    def values(self, states: Floats, columns: Ints | None = None) -> Floats:
        """(scans, meters) from (scans, states), or from these columns of a larger state."""
        columns = np.arange(self.width * len(self.buses)) if columns is None else columns
        return evaluate_scans(self.equations, np.ascontiguousarray(states), columns)

    def line_sensitivity(self, state: Floats) -> sparse.csr_array:
        """How each value moves with a relative change of each r, then each x, then each b."""
        count, nudge = self.network.branch_count, 1e-6
        voltage = self.voltage_of(state)
        drive = voltage.copy()
        if self.linear:
            drive[self.buses] = state

        def inflow(network: Network) -> Complexes:
            near, far, constant = self._terminal_weights(network)
            flow: Complexes = near * drive[self._near] + far * drive[self._far] + constant
            return flow

        base = inflow(self.network)
        function = self.equations.function[self._reader]
        size = np.maximum(np.abs(base), LEAST_PHASOR)
        at = voltage[self._at[self._reader]].conj()
        slope = np.choose(function, [at, 1j * at, base.conj() / size, -1j * base.conj() / size**2])
        changes = [
            (inflow(self.network.with_lines_scaled(factors)) - base) / nudge
            for factors in 1 + nudge * np.eye(3)[:, :, None]
        ]
        data = (np.array(changes) * (1 if self.linear else slope)).real.ravel()
        place = (np.tile(self._reader, 3), (self._branch + count * np.arange(3)[:, None]).ravel())
        return sparse.csr_array((data, place), (len(self.meters), 3 * count))
