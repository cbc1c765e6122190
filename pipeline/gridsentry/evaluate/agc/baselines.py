"""The model-based detectors that Du, Wang and Guo compare with. Each is given the true model.

A baseline is made from one clean simulation, and gives a score for each scan of any other.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, signal

from gridsentry.arrays import Floats
from gridsentry.simulate.agc.run import AgcScenario, AgcSimulation
from gridsentry.times import SECOND

Scorer = Callable[[AgcSimulation], Floats]


_POLE_SPACING = -10.0
# In per unit. A Kalman filter needs some noise in its readings.
_LEAST_NOISE = 1e-6


def from_the_history_on(simulation: AgcSimulation) -> Floats:
    """The deviations in the history and after it, so that a filter has settled by then."""
    return np.vstack([simulation.deviations(r) for r in (simulation.history, simulation.attacked)])


def ace_rule(clean: AgcSimulation) -> Scorer:
    """The largest area control error. Control rooms alarm at 0.1 pu."""
    return lambda run: np.abs(run.deviations(run.attacked) @ clean.plant.ace.T).max(axis=1)


def unknown_input_observer(clean: AgcSimulation) -> Scorer:
    """Equations 53 to 56. The frequencies' rows are left out: the unknown inputs fill them."""
    plant, seconds = clean.plant, clean.pace / SECOND
    rows = range(len(plant.load), plant.signals)

    def residuals(run: AgcSimulation) -> Floats:
        readings, columns = from_the_history_on(run), []
        for row in rows:
            pole = _POLE_SPACING * (row + 1)
            drive = readings @ plant.drift[row, : plant.signals] - pole * readings[:, row]
            top, bottom, _ = signal.cont2discrete(([1.0], [1.0, -pole]), seconds, "foh")
            columns.append(readings[:, row] - signal.lfilter(top[0], bottom, drive))
        return np.column_stack(columns)[len(run.history.times) :]

    spread = residuals(clean).std(axis=0)
    return lambda run: np.abs(residuals(run) / spread).max(axis=1)


def kalman_cusum(clean: AgcSimulation) -> Scorer:
    """Equations 65 to 72 at the steady gain, on the whole state. The drift is twice the mean."""
    plant, scenario = clean.plant, clean.scenario
    assert isinstance(scenario, AgcScenario)
    step, read = plant.step(clean.pace / SECOND), np.eye(plant.signals, plant.size)
    is_f = np.arange(plant.signals) < len(plant.load)
    sigma = np.where(is_f, scenario.errors.hz, scenario.errors.mw) / clean.base[: plant.signals]
    noise = np.diag(np.maximum(sigma, _LEAST_NOISE) ** 2)
    shocks = sum(root @ root.T for root in step.shocks)
    unit = noise.min(where=noise > 0, initial=1.0)
    prior = unit * linalg.solve_discrete_are(step.transition.T, read.T, shocks / unit, noise / unit)
    precision = np.linalg.inv(read @ prior @ read.T + noise)
    gain = step.transition @ prior @ read.T @ precision
    poles, modes = np.linalg.eig(step.transition - gain @ read)

    def scores(run: AgcSimulation) -> Floats:
        readings = from_the_history_on(run)
        drives = np.linalg.solve(modes, gain) @ readings.T
        modal = [signal.lfilter([0, 1], [1, -p], u) for p, u in zip(poles, drives, strict=True)]
        innovation = (readings - (read @ modes @ modal).real.T)[len(run.history.times) :]
        walk = np.cumsum(np.sum(innovation @ precision * innovation, axis=1) - 2 * plant.signals)
        cusum: Floats = walk - np.minimum(np.minimum.accumulate(walk), 0)
        return cusum

    return scores
