"""Resistance that follows each conductor's temperature."""

import math
from dataclasses import replace

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.operation.calendar import afternoon, summer
from gridsentry.simulate.grid.operation.settings import Operation
from gridsentry.simulate.processes import Spells
from gridsentry.times import DAY, HOUR, MINUTE

# Aluminium's and copper's resistance rises by this share for each kelvin.
_PER_KELVIN = 0.004
_THERMAL_LAG = 10 * MINUTE
# The square of the current, as a share of the rating's, beyond which a line would be tripped.
_MOST_OVERLOAD = 2.0


def series_currents(network: Network, voltage: Complexes) -> Floats:
    """(..., branches) magnitudes from (..., buses), per unit."""
    lines = network.branches
    across = voltage[..., lines.from_bus] / lines.tap - voltage[..., lines.to_bus]
    return np.asarray(lines.closed * np.abs(across) / np.hypot(lines.resistance, lines.reactance))


class Conductors:
    """Each branch's temperature, and the resistance that follows from it.

    The case's resistances hold with no current, in the year's mean weather.
    """

    def __init__(self, operation: Operation, ratings: Floats, random: np.random.Generator) -> None:
        self._operation, self._ratings = operation, ratings
        regional, local = random.spawn(2)
        self._regional = Spells(1, 3 * DAY, regional, HOUR)
        self._local = Spells(len(ratings), 3 * HOUR, local, 20 * MINUTE)
        self._rise = np.zeros(len(ratings))

    def weather(self, times: Ints) -> Floats:
        """(times, branches) in kelvin: the season, the hour, spells, and local sun and wind."""
        cycles = (summer(times) + 0.45 * afternoon(times))[:, None]
        spells = 0.3 * self._regional.at(times) + 0.25 * self._local.at(times)
        return np.asarray(self._operation.weather * (cycles + spells))

    def carry(self, currents: Floats, duration: float) -> None:
        """Warm or cool, as after carrying these currents for that long."""
        loading = np.minimum((currents / self._ratings) ** 2, _MOST_OVERLOAD)
        steady = self._operation.heating * loading
        self._rise = steady + (self._rise - steady) * math.exp(-duration / _THERMAL_LAG)

    def warmed(self, network: Network, weather: Floats) -> Network:
        resistance = network.branches.resistance * (1 + _PER_KELVIN * (weather + self._rise))
        return replace(network, branches=replace(network.branches, resistance=resistance))
