"""The linear model of control areas (Du, Wang and Guo's equation 8), and its closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from gridsentry.arrays import Floats, compiled
from gridsentry.simulate.agc.scenario import Area, Tie


@dataclass(frozen=True, eq=False)
class Step:
    """The exact effect over one step of each input.

    held, rising: of false data that stays level, and that rises from 0 to 1.
    mean: of each area's mean load. shocks: for each area, a root of its load's covariance.
    """

    transition: Floats
    held: Floats
    rising: Floats
    mean: Floats
    shocks: list[Floats]


class Plant:
    """The linear model of the control areas and their tie-lines.

    The state, in per unit: frequencies, set-points, tie flows, governors, turbines and loads.

    The first `signals` states are telemetered.
    """

    def __init__(self, areas: Sequence[Area], ties: Sequence[Tie], inertia_scale: float) -> None:
        def each(name: str) -> Floats:
            return np.array([getattr(area, name) for area in areas], float)

        count, lines = len(areas), len(ties)
        self.signals, self.size = 2 * count + lines, 5 * count + lines
        f, pref, tie, governor, turbine, load = np.split(
            np.arange(self.size), np.cumsum([count, count, lines, count, count])
        )
        incidence = np.array(
            [[(t.area == a.name) - (t.to_area == a.name) for t in ties] for a in areas], float
        )
        self.load, self._volatility = load, each("volatility")
        self.ace = np.hstack([np.diag(each("bias")), np.zeros((count, count)), incidence])

        self.drift = drift = np.zeros((self.size, self.size))
        swing = 1 / (2 * each("inertia") * inertia_scale)
        drift[f, f], drift[f, turbine], drift[f, load] = -swing * each("damping"), swing, -swing
        drift[np.ix_(f, tie)] = -swing[:, None] * incidence
        drift[pref, : self.signals] = -each("gain")[:, None] * self.ace
        drift[np.ix_(tie, f)] = (incidence * [t.stiffness for t in ties]).T
        drift[governor, f] = -1 / (each("droop") * each("governor"))
        drift[governor, pref] = 1 / each("governor")
        drift[governor, governor] = -1 / each("governor")
        drift[turbine, governor] = 1 / each("turbine")
        drift[turbine, turbine] = -1 / each("turbine")
        drift[load, load] = -each("reversion")

        # False readings reach the controller, and a false set-point reaches the governor.
        self._falsified = np.zeros((self.size, self.signals))
        self._falsified[pref] = drift[pref, : self.signals]
        self._falsified[governor, pref] = drift[governor, pref]

    @property
    def growth(self) -> float:
        """The rate at which its least damped oscillation grows: below 0 when it is stable."""
        poles = np.linalg.eigvals(self.drift)
        return float(poles.real[np.abs(poles.imag) > 1e-6].max(initial=-np.inf))

    def step(self, seconds: float) -> Step:
        size, signals = self.size, self.signals
        inputs = np.hstack([self._falsified, -self.drift[:, self.load] * self._is_load[:, None]])
        edge = size + inputs.shape[1]
        joint = np.zeros((edge + signals, edge + signals))
        joint[:size, :edge] = np.hstack([self.drift, inputs]) * seconds
        joint[size : size + signals, edge:] = np.eye(signals)
        transition, held, mean, rising = (
            np.ascontiguousarray(part)
            for part in np.hsplit(expm(joint)[:size], [size, size + signals, edge])
        )
        # The covariance is an integral of smooth responses, which Gauss's rule gives to rounding.
        nodes, weights = np.polynomial.legendre.leggauss(6)
        responses = np.stack(
            [
                expm(self.drift * seconds * (node + 1) / 2)[:, self.load]
                * np.sqrt(weight * seconds / 2)
                for node, weight in zip(nodes, weights, strict=True)
            ]
        )
        return Step(transition, held, rising, mean, list((responses * self._volatility).T))

    @property
    def _is_load(self) -> Floats:
        return np.isin(np.arange(self.size), self.load).astype(float)


@compiled
def close_loop(
    matrices: tuple[Floats, Floats, Floats], states: Floats, gains: Floats, offsets: Floats
) -> None:
    """Turn `states`, whose rows hold what each step adds, into the trajectory from its first row.

    A signal is falsified by `gain * value + offset`. Both are (steps, 2, signals), for a step's
    start and its end.
    """
    transition, held, rising = matrices
    size, signals = held.shape
    first, last = np.zeros(signals), np.zeros(signals)
    for k in range(len(states) - 1):
        for i in range(size):
            total = states[k + 1, i]
            for j in range(size):
                total += transition[i, j] * states[k, j]
            states[k + 1, i] = total
        for j in range(signals):
            first[j] = gains[k, 0, j] * states[k, j] + offsets[k, 0, j]
            last[j] = gains[k, 1, j] * states[k + 1, j] + offsets[k, 1, j]
        for j in range(signals):
            if first[j] != 0 or last[j] != 0:
                for i in range(size):
                    states[k + 1, i] += held[i, j] * first[j] + rising[i, j] * (last[j] - first[j])
