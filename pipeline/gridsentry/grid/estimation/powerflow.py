"""AC power flow for many scans: the estimator, given just as many readings as states."""

import numpy as np

from gridsentry.arrays import Complexes, Mask
from gridsentry.grid.estimation.estimator import Estimator
from gridsentry.grid.estimation.model import MeasurementModel
from gridsentry.grid.meters import Meter
from gridsentry.grid.network import Network
from gridsentry.grid.topology import islands

_SIGMA = 1e-4


class PowerFlow:
    """Generators hold their voltage with no reactive limit, and each island has one slack bus."""

    def __init__(self, network: Network) -> None:
        self._network = network
        buses, generators = network.buses, network.generators
        self._generating = np.isin(np.arange(network.bus_count), generators.bus[generators.running])
        slack, self.energised = self._slack_buses()
        holds = slack | (buses.holds_voltage & self._generating) | ~self.energised
        magnitude = np.abs(buses.voltage)
        controlling = generators.running & buses.holds_voltage[generators.bus]
        magnitude[generators.bus[controlling]] = generators.set_voltage[controlling]
        free = self.energised & ~slack
        self._p_given, self._q_given = np.flatnonzero(free), np.flatnonzero(~holds)
        self._held = np.r_[magnitude[holds], np.angle(buses.voltage)[~free]]
        meters = [
            Meter("", kind, int(bus), sigma=_SIGMA)
            for kind, given in {"p": free, "q": ~holds, "v": holds, "va": ~free}.items()
            for bus in np.flatnonzero(given)
        ]
        self._estimator = Estimator(MeasurementModel(network, meters), tolerance=1e-2)

    def on(self, network: Network) -> "PowerFlow":
        """For the same grid with other line data, taps, shunts or switching. Use only the result.

        While the branches join the same buses, it goes on from the last solution.
        """
        old, new = self._network.branches, network.branches
        if any(
            one is not other and (one != other).any()
            for one, other in (
                (old.closed, new.closed),
                (old.from_bus, new.from_bus),
                (old.to_bus, new.to_bus),
            )
        ):
            return PowerFlow(network)
        self._network = network
        self._estimator.switch_to(self._estimator.model.on(network))
        return self

    def _slack_buses(self) -> tuple[Mask, Mask]:
        network, island = self._network, islands(self._network)
        merit = self._generating * (1 + network.buses.is_slack * 1e9 + np.abs(network.generation))
        best_first = np.argsort(-merit, kind="stable")
        heads = best_first[np.unique(island[best_first], return_index=True)[1]]
        heads = heads[self._generating[heads]]
        return np.isin(np.arange(network.bus_count), heads), np.isin(island, island[heads])

    def solve(self, injections: Complexes) -> Complexes:
        """(scans, buses) voltages for generation less load; NaN where there is no solution."""
        held = self._held[None].repeat(len(injections), axis=0)
        powers = injections.real[:, self._p_given], injections.imag[:, self._q_given]
        wanted = np.concatenate([*powers, held], axis=1)
        estimates = self._estimator.estimate(wanted)
        voltage = self._estimator.model.voltage_of(estimates.states)
        voltage[~(np.abs(estimates.fitted - wanted).max(axis=1) < _SIGMA)] = np.nan
        return voltage


def at_base_case(network: Network) -> Network:
    """The network with its own power flow as its voltages, where that has a solution."""
    flow = PowerFlow(network)
    voltage = flow.solve((network.generation - network.buses.load)[None])[0]
    return network.with_voltage(voltage) if np.isfinite(voltage).all() else network
