"""How flows answer an injection or the loss of a line, in the DC model."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsentry.arrays import Floats, Ints
from gridsentry.grid.network import Network
from gridsentry.grid.topology import islands

# A line with a smaller detour share is a bridge: its flow has no other way to go.
BRIDGE = 1e-6
_LEAST_REACTANCE = 1e-6
_PROBES = 32


class Sensitivities:
    """One sparse factorisation of one topology. Columns come on demand, never the whole matrix."""

    def __init__(self, network: Network) -> None:
        self.network, lines = network, network.branches
        reactance = lines.reactance * np.abs(lines.tap)
        reactance = np.where(np.abs(reactance) < _LEAST_REACTANCE, _LEAST_REACTANCE, reactance)
        self._susceptance = lines.closed / reactance
        count = network.branch_count
        places = (np.tile(np.arange(count), 2), np.r_[lines.from_bus, lines.to_bus])
        self._incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), places), (count, network.bus_count)
        )
        self._by_angle = sparse.diags_array(self._susceptance) @ self._incidence
        earthed = np.zeros(network.bus_count)
        earthed[np.unique(islands(network), return_index=True)[1]] = 1.0
        matrix = self._incidence.T @ self._by_angle + sparse.diags_array(earthed)
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def flows(self, injections: Floats) -> Floats:
        """(branches, columns) for (buses, columns) of injections that sum to zero."""
        return np.asarray(self._by_angle @ self._factor.solve(injections))

    def pull_back(self, weights: Floats) -> Floats:
        """The transpose of `flows`: what each bus's injection adds to weighted sums of flows."""
        return np.asarray(self._factor.solve(self._by_angle.T @ weights))

    def lodf(self, lines: Ints) -> Floats:
        """(branches, lines): the share of a lost line's flow that each branch takes up."""
        columns, own = self.flows(self._incidence[lines].T.toarray()), np.arange(len(lines))
        detour = 1 - columns[lines, own]
        columns /= np.where(np.abs(detour) < BRIDGE, np.inf, detour)
        columns[lines, own] = -1.0
        return columns

    def ptdf(self, buses: Ints) -> Floats:
        """(branches, buses): the flows from a unit injection that the generators make up."""
        injections = np.tile(-self.participation[:, None], len(buses))
        injections[buses, np.arange(len(buses))] += 1.0
        return self.flows(injections)

    @cached_property
    def participation(self) -> Floats:
        output = np.maximum(self.network.generation.real, 0) + 1e-12
        return np.asarray(output / output.sum())

    @cached_property
    def base_flows(self) -> Floats:
        surplus = self.network.generation.real - self.network.buses.load.real
        return self.flows(surplus - self.participation * surplus.sum())

    @cached_property
    def rough_detours(self) -> Floats:
        """For every line, 1 - PTDF_kk to within about a quarter, and 0 for a bridge.

        That share is a diagonal entry of the projection on loop flows, so a few random flows
        estimate it for all lines, where the exact figures would take a solve each.
        """
        size = np.abs(self._susceptance)
        noise = np.random.default_rng(0).standard_normal((len(size), _PROBES))
        random_flows = np.sqrt(size)[:, None] * noise
        loops = random_flows - self.flows(self._incidence.T @ random_flows)
        return np.asarray((loops**2).mean(axis=1) / np.where(size > 0, size, np.inf))
