"""The true grid: its load, and its state at each moment."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints, Mask, compiled, runs_of
from gridsentry.errors import InputError, did_you_mean
from gridsentry.grid.meters import ANGLES
from gridsentry.grid.model import MeasurementModel
from gridsentry.grid.network import Network
from gridsentry.grid.powerflow import PowerFlow
from gridsentry.simulate.load_series import followed
from gridsentry.simulate.scenario import Event, Load, Scenario
from gridsentry.site.folder import Site
from gridsentry.times import DAY, HOUR, MINUTE, SECOND, format_time, from_datetime

_WANDER_TIME = 10 * MINUTE
_STEP_MW = (5.0, 50.0)
_STEP_FADE = HOUR


@compiled
def autoregress(noise: Floats, memory: Floats) -> Floats:
    """Correlate unit noise in time, in place: row k keeps `memory[k]` of the row before."""
    for row in range(1, len(noise)):
        fresh = np.sqrt(1.0 - memory[row] ** 2)
        for column in range(noise.shape[1]):
            noise[row, column] = memory[row] * noise[row - 1, column] + fresh * noise[row, column]
    return noise


def daily_shape(times: Ints, swing: float) -> Floats:
    """1 at an evening peak and 1 - swing before dawn, with a shoulder in the morning."""
    phase = 2 * np.pi * ((times - 4 * HOUR) % DAY) / DAY
    curve = -np.cos(phase) - 0.3 * np.cos(2 * phase) - 0.15 * np.sin(phase)
    shape: Floats = 1 - swing * np.clip((0.85 - curve) / 2.15, 0, 1)
    return shape


def _load_shape(load: Load, network: Network, times: Ints) -> Floats:
    """(times, buses or 1). The case's areas take the series' channels in turn."""
    if not load.series:
        return daily_shape(times, load.swing)[:, None]
    shapes = followed(load.series, times)
    return shapes[:, np.unique(network.buses.area, return_inverse=True)[1] % shapes.shape[1]]


@dataclass(frozen=True, eq=False)
class TrueGrid:
    """`voltage` is (times, buses), 0 where dead; `closed` is (times, branches)."""

    network: Network
    voltage: Complexes
    closed: Mask
    rotation: Floats

    def values(self, site: Site, rows: slice = slice(None)) -> Floats:
        """(times, meters): what each meter should read, per unit."""
        analogue = [meter for meter in site.meters if meter.kind != "status"]
        model = MeasurementModel(self.network, analogue, site.settings.model)
        voltage, closed = self.voltage[rows], self.closed[rows]
        values = np.empty((len(voltage), len(site.meters)))
        values[:, site.is_status] = closed[:, [m.branch for m in site.meters if m.kind == "status"]]
        for run in runs_of(closed):
            switched = model.on(self.network.with_closed(closed[run.start]))
            values[run, ~site.is_status] = switched.values(model.state_of(voltage[run]))
        is_angle = [meter.kind in ANGLES for meter in site.meters]
        values[:, is_angle] += self.rotation[rows, None]
        return values


def true_grid(
    scenario: Scenario, network: Network, times: Ints, random: np.random.Generator
) -> TrueGrid:
    """Generators follow the load, and all angles rotate off nominal frequency."""
    memory = np.exp(-np.diff(times, prepend=times[0]) / _WANDER_TIME)
    wander = autoregress(random.standard_normal((len(times), network.bus_count + 1)), memory)
    factor = 1 + scenario.load.wander * (wander[:, :1] + wander[:, 1:])
    load = network.buses.load * factor * _load_shape(scenario.load, network, times)
    generation = np.tile(network.generation, (len(times), 1))
    closed = np.tile(network.branches.closed, (len(times), 1))
    if scenario.load.steps_every:
        _add_steps(network, times, scenario.load.steps_every, load, generation, random)
    for number, event in enumerate(scenario.event, 1):
        begin = from_datetime(scenario.start) + event.start
        during = (times >= begin) & (times < begin + event.duration)
        try:
            _apply(event, network, during, load, generation, closed)
        except InputError as fault:
            raise InputError(f"Event {number} of the scenario: {fault}") from None

    usual = network.buses.load.real.sum() / (network.generation.real.sum() or 1.0)
    generation *= (load.real.sum(axis=1) / (usual * generation.real.sum(axis=1) + 1e-12))[:, None]
    voltage = np.empty(load.shape, np.complex128)
    for run in runs_of(closed):
        flow = PowerFlow(network.with_closed(closed[run.start]))
        voltage[run] = flow.solve(generation[run] - load[run]) * flow.energised
    if (failed := np.isnan(voltage).any(axis=1)).any():
        raise InputError(
            f"The power flow of {scenario.case} has no solution at"
            f" {format_time(times[failed.argmax()])}. Lessen the load's swing or the line errors."
        )
    turns = scenario.pmu.off_nominal_hz * (times - times[0]) / SECOND
    return TrueGrid(network, voltage, closed, 2 * np.pi * turns)


def _add_steps(
    network: Network,
    times: Ints,
    every: float,
    load: Complexes,
    generation: Complexes,
    random: np.random.Generator,
) -> None:
    """By turns, a load steps or two generators are redispatched; each fades within hours."""
    loads, units = (np.flatnonzero(power.real > 0) for power in (load[0], generation[0]))
    for turn, start in enumerate(np.arange(times[0] + every, times[-1], every)):
        rows = slice(*times.searchsorted([start, start + 8 * _STEP_FADE]))
        size = (
            random.uniform(*_STEP_MW)
            / network.base_mva
            * np.exp((start - times[rows]) / _STEP_FADE)
        )
        if turn % 2 and len(units) > 1:
            up, down = random.choice(units, 2, replace=False)
            generation[rows, up] += size
            generation[rows, down] -= size
        else:
            bus = random.choice(loads)
            load[rows, bus] += random.choice([-1, 1]) * np.minimum(
                size, size / size[0] * load[0, bus].real
            )


def _apply(
    event: Event,
    network: Network,
    during: Mask,
    load: Complexes,
    generation: Complexes,
    closed: Mask,
) -> None:
    bus = bus_position(network, event.bus) if event.bus is not None else -1
    match event.kind:
        case "load-step":
            load[during, bus] += (event.mw or 0.0) / network.base_mva
        case "load-scale":
            load[during] *= event.factor or 1.0
        case "generator-trip":
            generation[during, bus] = 0
        case "open":
            names = [network.branch_name(branch) for branch in range(network.branch_count)]
            if event.line not in names:
                hint = did_you_mean(event.line or "", names)
                raise InputError(f"the case has no line {event.line!r}.{hint}")
            closed[during, names.index(event.line)] = False


def bus_position(network: Network, number: int) -> int:
    if number not in network.bus_position:
        raise InputError(f"bus {number} is not in the case.")
    return network.bus_position[number]
