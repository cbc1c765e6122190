"""Playing a grid scenario: a site, its clean history, an attacked recording, and the truth."""

from dataclasses import dataclass

import numpy as np

from gridsentry.formats.recordings.recording import Recording
from gridsentry.simulate.grid.attacks import Attacker
from gridsentry.simulate.grid.devices import Instruments, wrap_angles
from gridsentry.simulate.grid.places import blaming
from gridsentry.simulate.grid.player import Player
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.simulate.grid.true_grid import TrueGrid
from gridsentry.simulate.simulation import Simulation

_MOST_READINGS = 2e8


@dataclass(frozen=True, eq=False)
class GridSimulation(Simulation):
    """A played grid scenario. `grid` covers the history and then the attacked recording."""

    grid: TrueGrid
    instruments: Instruments


def simulate(scenario: Scenario) -> GridSimulation:
    """Play a scenario all in memory. A `Player` gives longer runs piece by piece."""
    player = Player(scenario, _MOST_READINGS)
    site, errors = player.site, scenario.errors
    instruments = player.instruments()
    read = ((piece.read_by(instruments), piece.grid) for piece in player.pieces())
    parts, grids = zip(*read, strict=True)
    whole, grid = Recording.joined(parts), TrueGrid.joined(grids)
    del parts, grids
    attacker, truths = Attacker(player, whole, grid), []
    for number, attack in enumerate(scenario.attack, 1):
        with blaming("Attack", number):
            truths.append(attacker.falsify(attack))
    wrap_angles(whole.values, site.meters)

    cut = int(whole.times.searchsorted(player.start))
    late = player.delivery.random((len(whole.times) - cut, len(site.devices))) < errors.late
    delays = (late * player.delivery.uniform(0, errors.late_by, late.shape)).astype(np.int64)
    history, attacked, pace = whole[:cut], whole[cut:], scenario.pace
    return GridSimulation(
        scenario, player.case, site, history, attacked, truths, pace, delays, grid, instruments
    )
