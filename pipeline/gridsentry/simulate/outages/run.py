"""Playing an outage scenario, with an AC power flow for every scan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Complexes, Ints, Mask
from gridsentry.detect.topology.modes import LEAST_DIFFERENCES
from gridsentry.errors import InputError, did_you_mean
from gridsentry.formats.cases.case import read_case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.estimation.powerflow import PowerFlow
from gridsentry.grid.meters import Meter, place_meter
from gridsentry.grid.network import Network
from gridsentry.grid.topology import islands
from gridsentry.simulate.grid.places import bus_position
from gridsentry.simulate.grid.true_grid import TrueGrid
from gridsentry.simulate.outages.scenario import Loads, OutageScenario
from gridsentry.simulate.processes import autoregress
from gridsentry.simulate.simulation import Simulation, Truth
from gridsentry.site.folder import assign_areas
from gridsentry.times import DAY, format_time, from_datetime

__all__ = ["OutageScenario", "OutageSimulation", "simulate"]

_MOST_VOLTAGES = 5e7
_MOST_DRAWS = 200


@dataclass(frozen=True, eq=False)
class OutageSimulation(Simulation):
    """A played outage scenario.

    `sensors` are bus positions. Where they are random, so is any first few of them.
    """

    sensors: list[int]


class _ChangingGrid:
    """Which lines are closed at each scan, which are reported so, and the voltages."""

    def __init__(self, network: Network, times: Ints, injections: Complexes) -> None:
        self._network, self._times, self._injections = network, times, injections
        self.closed = np.tile(network.branches.closed, (len(times), 1))
        self.reported = self.closed.copy()
        self.voltage = np.full(injections.shape, np.nan, np.complex128)
        self.truth: list[Truth] = []

    def open(self, line: int, rows: Ints, *, known: bool) -> None:
        self.closed[rows, line] = False
        self.voltage[rows] = np.nan
        if known:
            self.reported[rows, line] = False
        else:
            start, end = self._times[rows[[0, -1]]].tolist()
            self.truth.append(Truth("outage", start, end, [self._network.branch_name(line)], []))

    def open_any(self, rows: Ints, random: np.random.Generator, *, known: bool) -> None:
        """A random line whose loss leaves the grid whole, and with a power flow."""
        before = self._network.with_closed(np.asarray(self.closed[rows].all(axis=0)))
        parts = islands(before).max()
        for line in random.permutation(np.flatnonzero(before.branches.closed))[:_MOST_DRAWS]:
            closed = self.closed[rows] & (np.arange(before.branch_count) != line)
            if islands(before.with_closed(closed.all(axis=0))).max() > parts:
                continue
            if np.isfinite(voltage := self._solve(rows, closed)).all():
                self.open(int(line), rows, known=known)
                self.voltage[rows] = voltage
                return
        raise InputError(
            "The scenario asks for random outages, but no line can open without splitting the grid"
            " or leaving it with no power flow."
        )

    def solve_the_rest(self) -> None:
        rows = np.flatnonzero(np.isnan(self.voltage).any(axis=1))
        self.voltage[rows] = self._solve(rows, self.closed[rows])
        if (failed := np.isnan(self.voltage).any(axis=1)).any():
            raise InputError(
                f"The scenario has no power flow at {format_time(self._times[failed.argmax()])}."
                " Open another line, or lessen the load's swing."
            )

    def _solve(self, rows: Ints, closed: Mask) -> Complexes:
        voltage = np.empty((len(rows), self._network.bus_count), np.complex128)
        for alike in _alike(closed):
            flow = PowerFlow(self._network.with_closed(closed[alike[0]]))
            voltage[alike] = flow.solve(self._injections[rows[alike]]) * flow.energised
        return voltage


def _alike(closed: Mask) -> Iterator[list[int]]:
    groups: dict[bytes, list[int]] = {}
    for row, lines in enumerate(closed):
        groups.setdefault(lines.tobytes(), []).append(row)
    yield from groups.values()


def simulate(scenario: OutageScenario) -> OutageSimulation:
    case = read_case(scenario.case)
    network, interval = case.network, scenario.interval
    placing, load, lines, noise = np.random.default_rng(scenario.seed).spawn(4)
    cut, scans = (int(np.ceil(span / interval)) for span in (scenario.history, scenario.duration))
    if (cut + scans) * network.bus_count > _MOST_VOLTAGES:
        raise InputError(
            f"The scenario comes to over {_MOST_VOLTAGES:,.0f} bus voltages. Shorten its history or"
            " duration, or lengthen the interval."
        )
    sensors = _sensor_buses(scenario, network, placing)
    times = from_datetime(scenario.start) + np.rint(np.arange(-cut, scans) * interval).astype(int)
    grid = _ChangingGrid(network, times, _injections(scenario.load, network, times, load))
    _open_lines(scenario, network, grid, np.arange(cut, cut + scans), lines)
    grid.solve_the_rest()

    switched = np.flatnonzero((grid.reported != network.branches.closed).any(axis=0))
    meters = sensor_meters(network, sensors, switched)
    site = scenario.site_for(case, assign_areas(meters, network, scenario.areas))
    values = TrueGrid.switched(network, grid.voltage, grid.closed).values(site)
    values /= [meter.per_unit for meter in site.meters]
    floor = scenario.noise.mw * np.array([meter.kind != "v" for meter in site.meters])
    values += (scenario.noise.share * np.abs(values) + floor) * noise.standard_normal(values.shape)
    values[:, site.is_status] = grid.reported[:, switched]
    whole, truth = Recording(times, values), sorted(grid.truth, key=lambda each: each.start)
    return OutageSimulation(
        scenario, case, site, whole[:cut], whole[cut:], truth, interval, None, sensors
    )


def sensor_meters(network: Network, sensors: list[int], switched: Ints) -> list[Meter]:
    """Each sensor's voltage and P and Q on all its lines; then a status on each switched line."""
    lines, meters = network.branches, []
    for bus in sensors:
        own = np.flatnonzero(
            ((lines.from_bus == bus) | (lines.to_bus == bus)) & lines.closed
        ).tolist()
        meters.append(place_meter(network, "v", bus))
        meters += [place_meter(network, kind, bus, line) for line in own for kind in "pq"]
    return meters + [
        place_meter(network, "status", int(lines.from_bus[line]), line)
        for line in switched.tolist()
    ]


def _sensor_buses(
    scenario: OutageScenario, network: Network, random: np.random.Generator
) -> list[int]:
    chosen = scenario.sensors
    if not 1 <= (len(chosen) if isinstance(chosen, list) else chosen) <= network.bus_count:
        raise InputError(f"The scenario's sensors: give 1 to {network.bus_count} buses.")
    if isinstance(chosen, int):
        return [int(bus) for bus in random.permutation(network.bus_count)[:chosen]]
    try:
        return [bus_position(network, number) for number in dict.fromkeys(chosen)]
    except InputError as fault:
        raise InputError(f"The scenario's sensors: {fault}") from None


def _injections(
    loads: Loads, network: Network, times: Ints, random: np.random.Generator
) -> Complexes:
    """Generators follow the load."""
    shared = 1 + loads.swing * np.sin(2 * np.pi * (times % DAY) / DAY)
    shared += loads.shared * random.standard_normal(len(times))
    own = random.standard_normal((len(times), network.bus_count))
    own = autoregress(own, np.full(len(times), loads.memory)) / np.sqrt(1 - loads.memory**2)
    load = network.buses.load * shared[:, None] * (1 + loads.own * own)
    level = load.real.sum(axis=1) / (network.buses.load.real.sum() or 1.0)
    return np.asarray(network.generation * level[:, None] - load)


def _open_lines(
    scenario: OutageScenario,
    network: Network,
    grid: _ChangingGrid,
    rows: Ints,
    random: np.random.Generator,
) -> None:
    """Random outages spare the first scans, from which the detectors learn."""
    late = rows[LEAST_DIFFERENCES + 1 :]
    if scenario.topologies > len(rows) or scenario.outages > len(late):
        raise InputError(
            f"The scenario has {len(rows)} scans: too few for its topologies and outages."
        )
    names = [network.branch_name(line) for line in range(network.branch_count)]
    for number, opening in enumerate(scenario.opening, 1):
        first = round(opening.start / scenario.interval)
        during = rows[first : first + max(round((opening.duration or 0) / scenario.interval), 1)]
        if opening.line not in names:
            raise InputError(
                f"Opening {number} of the scenario: the case has no line {opening.line!r}."
                + did_you_mean(opening.line, names)
            )
        if not len(during):
            raise InputError(f"Opening {number} of the scenario starts after the scenario's end.")
        grid.open(names.index(opening.line), during, known=opening.known)
    for part in np.array_split(rows, scenario.topologies) if scenario.topologies else ():
        grid.open_any(part, random, known=True)
    for row in np.sort(random.choice(late, scenario.outages, replace=False)):
        grid.open_any(np.array([row]), random, known=False)
