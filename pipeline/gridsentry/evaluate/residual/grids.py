"""The grids that the experiments run on."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridsentry.formats.cases.case import read_case
from gridsentry.grid.meters import place_meter
from gridsentry.simulate.grid.run import GridSimulation, simulate
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.site.folder import Site
from gridsentry.site.settings import Settings

# Li, Yilmaz and Wang's 23 meters in four areas. This is a reconstruction, and not their own
# measurement matrix: injections, then flows.
_PAPER_METERS = {
    "1": ([1, 5], [(1, 2), (1, 5), (2, 5), (4, 5)]),
    "2": ([3], [(3, 4), (4, 7), (7, 8), (4, 9), (7, 9)]),
    "3": ([12, 13], [(6, 11), (6, 12), (6, 13), (12, 13), (13, 14)]),
    "4": ([14], [(9, 10), (9, 14), (10, 11)]),
}


def simulation(case: str, seed: int = 1, **settings: Any) -> GridSimulation:
    """By default a scan every 30 s, with a day of history."""
    usual = {"history": "1d", "duration": "1min", "rtu": {"interval": "30s"}}
    return simulate(Scenario.model_validate({"case": case, "seed": seed, **usual, **settings}))


def case118(projection: str = "overlap") -> Site:
    """The papers' model: DC, with 304 meters and no constraints, in four areas."""
    site = {
        "model": "dc",
        "zero_injection": False,
        "scan_interval": "30s",
        "projection": projection,
    }
    return simulation("case118", history="1min", site=site).site


def paper14(projection: str = "central") -> Site:
    """The 14-bus topology with unit reactances, and sigma = 0.01."""
    network = read_case("case14").network
    ones, at = np.ones(network.branch_count), network.bus_position
    lines = replace(network.branches, resistance=0 * ones, reactance=ones, tap=ones.astype(complex))
    network, meters = replace(network, branches=lines), []
    for area, (injections, flows) in _PAPER_METERS.items():
        places = [(at[bus], -1) for bus in injections]
        places += [(at[a], network.circuits[frozenset((at[a], at[b]))][0]) for a, b in flows]
        meters += [
            place_meter(network, "p", *place, device=f"area {area}", area=area) for place in places
        ]
    chosen = {
        "model": "dc",
        "zero_injection": False,
        "scan_interval": "1s",
        "projection": projection,
    }
    settings = Settings.model_validate({"name": "paper14", "areas": list(_PAPER_METERS), **chosen})
    return Site(Path(), settings, network, meters)
