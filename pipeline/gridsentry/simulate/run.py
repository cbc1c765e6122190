"""Playing a grid scenario: a site, its clean history, an attacked recording, and the truth."""

from dataclasses import dataclass

import numpy as np

from gridsentry.errors import InputError
from gridsentry.formats.cases import read_case
from gridsentry.formats.recording import Recording
from gridsentry.simulate.attacks import falsify
from gridsentry.simulate.devices import Instruments, scenario_meters, schedule, wrap_angles
from gridsentry.simulate.grid import TrueGrid, true_grid
from gridsentry.simulate.scenario import Scenario
from gridsentry.simulate.simulation import Simulation
from gridsentry.times import from_datetime

_MOST_READINGS = 2e8


@dataclass(frozen=True, eq=False)
class GridSimulation(Simulation):
    """`grid` covers the history and then the attacked recording."""

    grid: TrueGrid
    instruments: Instruments


def simulate(scenario: Scenario) -> GridSimulation:
    case = read_case(scenario.case)
    site = scenario.site_for(case, scenario_meters(scenario, case.network))
    lines, load, noise, attacks, delivery = np.random.default_rng(scenario.seed).spawn(5)
    start, errors = from_datetime(scenario.start), scenario.errors
    pace = max(scenario.rtu.interval, scenario.pmu.interval * bool(scenario.pmu.buses))
    in_step = scenario.rtu.synchronised and not scenario.rtu.fastest
    fastest = min(
        scenario.rtu.interval / (1 if in_step else 10),
        scenario.pmu.interval if scenario.pmu.buses else np.inf,
    )
    if (scenario.history + scenario.duration) / fastest * len(site.meters) > _MOST_READINGS:
        raise InputError(
            f"The scenario comes to over {_MOST_READINGS:,.0f} readings. Shorten its history or"
            " duration, or lengthen the intervals."
        )
    first = start - round(np.ceil(scenario.history / pace) * pace)
    times, reads = schedule(scenario, site, first, start + int(scenario.duration))

    wrong_by = errors.line * lines.standard_normal((3, case.network.branch_count))
    network = case.network.with_lines_scaled(np.exp(wrong_by))
    grid = true_grid(scenario, network, times, load)
    instruments = Instruments(site, errors, noise)
    whole = Recording(times, instruments.measure(grid.values(site), reads))
    truths = []
    for number, attack in enumerate(scenario.attack, 1):
        try:
            truths.append(falsify(whole, site, grid, attack, start, attacks))
        except InputError as fault:
            raise InputError(f"Attack {number} of the scenario: {fault}") from None
    wrap_angles(whole.values, site.meters)

    cut = int(times.searchsorted(start))
    late = delivery.random(reads[cut:].shape) < errors.late
    delays = (late * delivery.uniform(0, errors.late_by, late.shape)).astype(np.int64)
    return GridSimulation(
        scenario, case, site, whole[:cut], whole[cut:], truths, pace, delays, grid, instruments
    )
