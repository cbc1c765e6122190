"""The seasons, the hourly dispatch and the wind, which between them turn flows round."""

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from gridsentry.arrays import Floats, Ints
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.operation.calendar import summer
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.simulate.processes import Spells
from gridsentry.times import DAY, HOUR, MINUTE

_BUSES_A_FARM = 20
_LEAST_OUTPUT = 0.1


class Market:
    """Moves load and generation by season, hour and wind.

    One end of the grid has its peak load in summer, and the other in winter.

    Each end's generators are cheaper in its slack season, so the transfer between them reverses.
    """

    def __init__(
        self, network: Network, operation: Operation, farms: Ints, random: np.random.Generator
    ) -> None:
        self._operation, self._side, self._farms = operation, _sides(network), farms
        bids, fronts, gusts = random.spawn(3)
        self._bids = Spells(network.bus_count, 8 * HOUR, bids, HOUR, ramp=10 * MINUTE)
        self._capacity = operation.wind * network.buses.load.real.sum() / max(len(farms), 1)
        self._fronts = Spells(1, DAY, fronts, HOUR)
        self._gusts = Spells(len(farms), 4 * HOUR, gusts, 5 * MINUTE)

    def season(self, times: Ints) -> Floats:
        """(times, buses): the share of its yearly peak that each load comes to on that day."""
        warmth = summer(times)[:, None]
        demand = 0.6 * warmth**2 + 0.2 * (1 + warmth * self._side)
        return 1 - self._operation.seasons * (1 - demand)

    def dispatch(self, times: Ints) -> Floats:
        """(times, buses): factors on the case's generation, before it is scaled to the load."""
        merit = self._bids.at(times) - summer(times)[:, None] * self._side
        return np.maximum(1 + self._operation.dispatch * 2 * np.tanh(merit / 2), _LEAST_OUTPUT)

    def wind(self, times: Ints) -> Floats:
        """(times, buses), per unit. Farms give about 40% of their capacity, and more in winter."""
        strength = 1.2 * self._fronts.at(times) + self._gusts.at(times)
        power = np.zeros((len(times), len(self._side)))
        power[:, self._farms] = special.expit(strength - 0.6 - 0.5 * summer(times)[:, None])
        return np.asarray(power * self._capacity)


def wind_farms(network: Network, random: np.random.Generator) -> Ints:
    """At generators' buses, so that a bus with no injection still has none."""
    plants = np.unique(network.generators.bus[network.generators.running])
    count = min(network.bus_count // _BUSES_A_FARM + 1, len(plants))
    farms: Ints = random.choice(plants, count, replace=False)
    return farms


def _sides(network: Network) -> Floats:
    """Each bus's place from one end of the grid, -1, to the other, 1."""

    def hops_from(bus: int) -> Floats:
        hops: Floats = csgraph.dijkstra(network.adjacency, indices=bus, unweighted=True)
        return np.where(np.isinf(hops), 0.0, hops)

    hops = hops_from(int(hops_from(int(network.buses.is_slack.argmax())).argmax()))
    return np.asarray(2 * hops / max(hops.max(), 1) - 1)
