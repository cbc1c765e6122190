"""The true grid: its load, and its state at each moment."""

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints, compiled
from gridsentry.errors import InputError
from gridsentry.grid.network import Network
from gridsentry.grid.powerflow import PowerFlow
from gridsentry.simulate.scenario import Scenario
from gridsentry.times import DAY, HOUR, MINUTE, SECOND, format_time

_WANDER_TIME = 10 * MINUTE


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


def true_voltages(
    scenario: Scenario, network: Network, times: Ints, random: np.random.Generator
) -> Complexes:
    """(times, buses). Generators follow the load, and all angles rotate off nominal frequency."""
    memory = np.exp(-np.diff(times, prepend=times[0]) / _WANDER_TIME)
    wander = autoregress(random.standard_normal((len(times), network.bus_count + 1)), memory)
    factor = 1 + scenario.load.wander * (wander[:, :1] + wander[:, 1:])
    load = network.buses.load * factor * daily_shape(times, scenario.load.swing)[:, None]
    flow = PowerFlow(network)
    share = load.real.sum(axis=1) / (network.buses.load.real.sum() or 1.0)
    voltage = flow.solve(share[:, None] * flow.generation - load)
    if (failed := np.isnan(voltage).any(axis=1)).any():
        raise InputError(
            f"The power flow of {scenario.case} has no solution at"
            f" {format_time(times[failed.argmax()])}. Lessen the load's swing or the line errors."
        )
    turns = scenario.pmu.off_nominal_hz * (times - times[0]) / SECOND
    rotated: Complexes = voltage * np.exp(2j * np.pi * turns)[:, None]
    return rotated
