"""Playing a scenario: a site, its clean history, an attacked recording, and the truth."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from gridsentry.arrays import Ints
from gridsentry.errors import InputError, some_of
from gridsentry.formats.cases import Case, read_case
from gridsentry.formats.recording import Recording
from gridsentry.simulate.attacks import Truth, falsify
from gridsentry.simulate.devices import Instruments, scenario_meters, schedule, wrap_angles
from gridsentry.simulate.grid import TrueGrid, true_grid
from gridsentry.simulate.scenario import Scenario
from gridsentry.site.folder import Site, area_names, write_site
from gridsentry.site.settings import Settings
from gridsentry.times import from_datetime

_MOST_READINGS = 2e8
_FILES = ("site", "history.csv.gz", "attacked.csv.gz", "truth.json")


@dataclass(frozen=True, eq=False)
class Simulation:
    """`delays` is (attacked times, devices): how late each record is delivered, in microseconds.

    `grid` covers the history and then the attacked recording.
    """

    scenario: Scenario
    case: Case
    site: Site
    history: Recording
    attacked: Recording
    truth: list[Truth]
    delays: Ints
    grid: TrueGrid
    instruments: Instruments

    def starting_at(self, time: int) -> "Simulation":
        """Moved to about that time, by whole scans, so that a fit of the history still holds."""
        pace = max(self.scenario.rtu.interval, self.scenario.pmu.interval)
        shift = round((time - int(self.attacked.times[0])) // pace * pace)
        return replace(
            self,
            attacked=Recording(self.attacked.times + shift, self.attacked.values),
            truth=[replace(t, start=t.start + shift, end=t.end + shift) for t in self.truth],
        )

    def write(self, folder: Path) -> None:
        if taken := [name for name in _FILES if (folder / name).exists()]:
            raise InputError(f"{folder}: it already holds {some_of(taken)}. Choose another folder.")
        site, history, attacked, truth = (folder / name for name in _FILES)
        settings = {"name": self.site.settings.name, **self.scenario.site}
        write_site(site, self.case, self.site.meters, settings)
        self.history.write_csv(history, self.site.ids)
        self.attacked.write_csv(attacked, self.site.ids)
        truth.write_text(json.dumps([attack.to_json() for attack in self.truth], indent=1) + "\n")


def simulate(scenario: Scenario) -> Simulation:
    """The same scenario always gives the same readings."""
    case = read_case(scenario.case)
    site = _site(scenario, case)
    lines, load, noise, attacks, delivery = np.random.default_rng(scenario.seed).spawn(5)
    start, errors = from_datetime(scenario.start), scenario.errors
    pace = max(scenario.rtu.interval, scenario.pmu.interval)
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
    return Simulation(
        scenario, case, site, whole[:cut], whole[cut:], truths, delays, grid, instruments
    )


def _site(scenario: Scenario, case: Case) -> Site:
    meters = scenario_meters(scenario, case.network)
    chosen = {"name": scenario.name or "simulated", "areas": area_names(meters), **scenario.site}
    try:
        return Site(Path(), Settings.model_validate(chosen), case.network, meters)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"The scenario's site.{fault['loc'][0]}: {fault['msg']}.") from None
