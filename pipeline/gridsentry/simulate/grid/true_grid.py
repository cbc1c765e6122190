"""The true grid: its network and its state at each moment."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints, Mask, runs_of
from gridsentry.errors import InputError
from gridsentry.grid.estimation.powerflow import PowerFlow
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.gauges import Gauges
from gridsentry.simulate.grid.injections import Injections
from gridsentry.simulate.grid.operation.calendar import YEAR
from gridsentry.simulate.grid.operation.heating import Conductors, series_currents
from gridsentry.simulate.grid.operation.market import Market, wind_farms
from gridsentry.simulate.grid.scenario import Load, Scenario
from gridsentry.simulate.grid.switching import Switching
from gridsentry.site.folder import Site
from gridsentry.times import HOUR, MINUTE, NEVER, SECOND, format_time

# Resistances are renewed after this many scans, or this long: far less than a line's thermal lag.
_THERMAL_SCANS, _THERMAL_STEP = 4, 2 * MINUTE
# A line is rated for the most that it carries at so many moments of a year, and a tenth more.
_RATED_MOMENTS, _RATING_MARGIN, _LEAST_RATING = 100, 1.1, 0.3


@dataclass(frozen=True, eq=False)
class TrueGrid:
    """The grid's real topology and state over a stretch of time.

    `voltage` is (times, buses), 0 where dead. `network` is the grid as it was built.

    At each time, the network is the one of `networks` that `network_of` gives.
    """

    network: Network
    networks: list[Network]
    network_of: Ints
    voltage: Complexes
    rotation: Floats

    @classmethod
    def switched(cls, network: Network, voltage: Complexes, closed: Mask) -> "TrueGrid":
        """A grid in which only breakers move. `closed` is (times, branches)."""
        runs = runs_of(closed)
        networks = [network.with_closed(closed[run.start]) for run in runs]
        return cls(network, networks, _numbered(runs), voltage, np.zeros(len(voltage)))

    @classmethod
    def joined(cls, parts: Sequence["TrueGrid"]) -> "TrueGrid":
        firsts = np.cumsum([0, *(len(part.networks) for part in parts)])
        return cls(
            parts[0].network,
            [network for part in parts for network in part.networks],
            np.concatenate([part.network_of + firsts[at] for at, part in enumerate(parts)]),
            np.concatenate([part.voltage for part in parts]),
            np.concatenate([part.rotation for part in parts]),
        )

    def __getitem__(self, rows: slice | Ints) -> "TrueGrid":
        used, network_of = np.unique(self.network_of[rows], return_inverse=True)
        networks = [self.networks[each] for each in used]
        return TrueGrid(self.network, networks, network_of, self.voltage[rows], self.rotation[rows])

    def network_at(self, row: int) -> Network:
        return self.networks[int(self.network_of[row])]

    def values(self, site: Site, rows: slice = slice(None), gauges: Gauges | None = None) -> Floats:
        """(times, meters): what each meter should read, per unit."""
        gauges, part = gauges or Gauges(site), self[rows]
        values = np.empty((len(part.voltage), len(site.meters)))
        for run in runs_of(part.network_of):
            values[run] = gauges.read(part.network_at(run.start), part.voltage[run])
        values[:, gauges.is_angle] += part.rotation[:, None]
        return values


def _numbered(runs: list[slice]) -> Ints:
    return np.repeat(np.arange(len(runs)), [run.stop - run.start for run in runs])


class RunningGrid:
    """Solves the grid for one piece of time after another.

    `scans` is all the scenario's times, in any pieces. `load` draws the wander and the steps, and
    `random` what [operation] adds.
    """

    def __init__(
        self,
        scenario: Scenario,
        case: Network,
        switching: Switching,
        scans: Iterable[Ints],
        load: np.random.Generator,
        random: np.random.Generator,
    ) -> None:
        self._scenario, self._switching, operation = scenario, switching, scenario.operation
        siting, market, weather, planning = random.spawn(4)
        farms = wind_farms(case, siting)
        self._injections = Injections(
            scenario, case, scans, load, Market(case, operation, farms, market)
        )
        self._conductors: Conductors | None = None
        if operation.weather or operation.heating:
            ratings = _ratings(scenario, case, farms, planning)
            self._conductors = Conductors(operation, ratings, weather)
        self._flow = PowerFlow(switching.built)
        self._origin: int | None = None
        # The last moment that was solved, and the currents then.
        self._time, self._currents = NEVER, np.zeros(case.branch_count)

    def advance(self, times: Ints) -> TrueGrid:
        """Solve the grid at the next times. Off nominal frequency, all angles rotate."""
        scenario, switching, conductors = self._scenario, self._switching, self._conductors
        injections, epochs = self._net_injections(times), switching.epochs(times)
        step = math.ceil(min(_THERMAL_SCANS * scenario.pace, _THERMAL_STEP))
        runs = runs_of(np.c_[epochs, (times - 1) // step] if conductors else epochs)
        switched = {epoch: switching.network(epoch) for epoch in np.unique(epochs).tolist()}
        networks = [switched[epochs[run.start]] for run in runs]
        voltage = np.empty(injections.shape, np.complex128)
        if conductors:
            weather = conductors.weather(times[[run.start for run in runs]])
            if times[0] - self._time > HOUR:
                # With no recent past, the lines are as warm as this first moment would keep them.
                first = self._solve(networks[0], times[:1], injections[:1])
                self._currents = series_currents(networks[0], first[0])
        for number, run in enumerate(runs):
            if conductors:
                conductors.carry(self._currents, times[run.stop - 1] - self._time)
                networks[number] = conductors.warmed(networks[number], weather[number])
            voltage[run] = self._solve(networks[number], times[run], injections[run])
            self._time = int(times[run.stop - 1])
            self._currents = series_currents(networks[number], voltage[run.stop - 1])
        self._origin = int(times[0]) if self._origin is None else self._origin
        turns = scenario.pmu.off_nominal_hz * (times - self._origin) / SECOND
        return TrueGrid(switching.built, networks, _numbered(runs), voltage, 2 * np.pi * turns)

    def _net_injections(self, times: Ints) -> Complexes:
        generation, load = self._injections.at(times)
        net = np.pad(generation - load, ((0, 0), (0, len(self._switching.splits))))
        for split in self._switching.splits:
            during = slice(*times.searchsorted([split.start, split.end]))
            moved = (split.event.share or 0.0) * load[during, split.bus]
            net[during, split.bus] += moved
            net[during, split.section] = -moved
        return net

    def _solve(self, network: Network, times: Ints, injections: Complexes) -> Complexes:
        self._flow = self._flow.on(network)
        voltage: Complexes = self._flow.solve(injections) * self._flow.energised
        if np.isnan(voltage).any():
            failed = times[np.isnan(voltage).any(axis=1).argmax()]
            causes = "the load's swing or the line errors"
            if self._scenario.is_operated:
                causes = "the load's swing, the line errors, or the effects under [operation]"
            raise InputError(
                f"The power flow of {self._scenario.case} has no solution at"
                f" {format_time(failed)}. Lessen {causes}."
            )
        return voltage


def _ratings(scenario: Scenario, case: Network, farms: Ints, random: np.random.Generator) -> Floats:
    """Each branch's rated current, per unit. A case's own ratings are often missing or made up."""
    usual = scenario.model_copy(update={"load": Load(swing=0), "event": []})
    market = Market(case, scenario.operation, farms, random)
    times = np.arange(_RATED_MOMENTS) * (YEAR // _RATED_MOMENTS)
    generation, load = Injections(usual, case, (), random, market).at(times)
    currents = series_currents(case, PowerFlow(case).solve(generation - load))
    return np.asarray(np.fmax.reduce(_RATING_MARGIN * currents, initial=_LEAST_RATING))
