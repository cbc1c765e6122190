"""The true load and generation at each bus."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints
from gridsentry.grid.network import Network
from gridsentry.simulate.grid.load_series import LoadSeries
from gridsentry.simulate.grid.operation.market import Market
from gridsentry.simulate.grid.places import blaming, bus_position
from gridsentry.simulate.grid.scenario import Scenario
from gridsentry.simulate.processes import Wander
from gridsentry.times import DAY, HOUR, MINUTE

_WANDER_TIME = 10 * MINUTE
_STEP_MW = (5.0, 50.0)
_STEP_FADE = HOUR
_STEP_LIFE = 8 * _STEP_FADE


def daily_shape(times: Ints, swing: float) -> Floats:
    """1 at an evening peak and 1 - swing before dawn, with a shoulder in the morning."""
    phase = 2 * np.pi * ((times - 4 * HOUR) % DAY) / DAY
    curve = -np.cos(phase) - 0.3 * np.cos(2 * phase) - 0.15 * np.sin(phase)
    shape: Floats = 1 - swing * np.clip((0.85 - curve) / 2.15, 0, 1)
    return shape


class Injections:
    """Each bus's load and generation over time.

    Generators follow the load. `scans` is all the scenario's times, in any pieces.
    """

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        scans: Iterable[Ints],
        random: np.random.Generator,
        market: Market,
    ) -> None:
        self._scenario, self._network, self._market = scenario, network, market
        load = scenario.load
        self._wander = Wander(network.bus_count + 1, _WANDER_TIME, random)
        self._series = LoadSeries(load.series, scans) if load.series else None
        self._steps = _Steps(load.steps_every, network, random) if load.steps_every else None
        for number, event in enumerate(scenario.event, 1):
            if event.bus is not None:
                with blaming("Event", number):
                    bus_position(network, event.bus)

    def at(self, times: Ints) -> tuple[Complexes, Complexes]:
        """Generation and load, each (times, buses) and per unit."""
        scenario, network, operation = self._scenario, self._network, self._scenario.operation
        wander = self._wander.at(times)
        factor = 1 + scenario.load.wander * (wander[:, :1] + wander[:, 1:])
        load = network.buses.load * factor * self._shape(times)
        generation = np.tile(network.generation, (len(times), 1))
        if operation.seasons:
            load *= self._market.season(times)
        if operation.dispatch:
            generation *= self._market.dispatch(times)
        wind = self._market.wind(times) if operation.wind else np.zeros(load.shape)
        if self._steps:
            self._steps.add(times, load, generation)
        for event in scenario.event:
            begin, end = scenario.span_of(event)
            during = slice(*times.searchsorted([begin, end]))
            bus = -1 if event.bus is None else network.bus_position[event.bus]
            match event.kind:
                case "load-step":
                    load[during, bus] += (event.mw or 0.0) / network.base_mva
                case "load-scale":
                    load[during] *= event.factor or 1.0
                case "generator-trip":
                    generation[during, bus] = wind[during, bus] = 0

        usual = network.buses.load.real.sum() / (network.generation.real.sum() or 1.0)
        left = load.real.sum(axis=1) - wind.sum(axis=1)
        generation *= (left / (usual * generation.real.sum(axis=1) + 1e-12))[:, None]
        return generation + wind, load

    def _shape(self, times: Ints) -> Floats:
        """(times, buses or 1). The case's areas take the series' channels in turn."""
        if not self._series:
            return daily_shape(times, self._scenario.load.swing)[:, None]
        shapes = self._series.at(times)
        area = np.unique(self._network.buses.area, return_inverse=True)[1]
        return shapes[:, area % shapes.shape[1]]


class _Step(NamedTuple):
    """A load that steps by `sign`, or with no sign, generation that goes from `down` to `bus`."""

    start: float
    size: float
    bus: int
    down: int = 0
    sign: int = 0
    size_when_seen: float = 0.0


class _Steps:
    """By turns, a load steps or two generators are redispatched; each fades within hours."""

    def __init__(self, every: float, network: Network, random: np.random.Generator) -> None:
        self._every, self._base_mva, self._random = every, network.base_mva, random
        self._fading: list[_Step] = []
        self._turn = 0
        self._first: tuple[int, Floats, Floats] | None = None

    def add(self, times: Ints, load: Complexes, generation: Complexes) -> None:
        self._first = self._first or (times[0], load[0].real.copy(), generation[0].real.copy())
        origin, first_load, first_generation = self._first
        loads, units = np.flatnonzero(first_load > 0), np.flatnonzero(first_generation > 0)
        self._fading = [step for step in self._fading if step.start + _STEP_LIFE > times[0]]
        self._turn = max(self._turn, int((times[0] - _STEP_LIFE - origin) // self._every))
        while (start := origin + self._every * (self._turn + 1)) < times[-1]:
            size = self._random.uniform(*_STEP_MW) / self._base_mva
            if self._turn % 2 and len(units) > 1:
                up, down = self._random.choice(units, 2, replace=False)
                self._fading.append(_Step(start, size, up, down))
            else:
                bus, sign = self._random.choice(loads), self._random.choice([-1, 1])
                seen = size * np.exp((start - times[times.searchsorted(start)]) / _STEP_FADE)
                self._fading.append(_Step(start, size, bus, sign=sign, size_when_seen=seen))
            self._turn += 1
        for step in self._fading:
            rows = slice(*times.searchsorted([step.start, step.start + _STEP_LIFE]))
            sizes = step.size * np.exp((step.start - times[rows]) / _STEP_FADE)
            if step.sign:
                whole_load = sizes / step.size_when_seen * first_load[step.bus]
                load[rows, step.bus] += step.sign * np.minimum(sizes, whole_load)
            else:
                generation[rows, step.bus] += sizes
                generation[rows, step.down] -= sizes
