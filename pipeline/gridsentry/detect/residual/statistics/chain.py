"""Huang's Markov chain (section IV): how `rao` performs, without simulating it.

Thresholds here are in the units of |r|². `energy` is the squared length of an attack's residual in
sigmas, which is the chi-square's non-centrality.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from gridsentry.arrays import Floats

# What the CUSUM loses each scan, in standard deviations of |r|².
DRIFT = 0.5
_STATES = 400


class Chain:
    """`rao`'s sum as a Markov chain, which gives its false-alarm period, delay and miss ratio."""

    def __init__(self, degrees: float, threshold: float) -> None:
        self._degrees = degrees
        self._width = threshold / (_STATES - 0.5)

    def _transitions(self, energy: float) -> Floats:
        """The transition matrix below the threshold. State i stands for sums near i widths."""
        allowance = self._degrees + DRIFT * math.sqrt(2 * self._degrees)
        edges = np.maximum((np.arange(-_STATES, _STATES) + 0.5) * self._width + allowance, 0)
        below = special.chndtr(edges, self._degrees, energy)
        states = np.arange(_STATES)
        moves: Floats = np.diff(below[_STATES + states - states[:, None]], axis=1, prepend=0)
        return moves

    @cached_property
    def _visits(self) -> Floats:
        """The mean number of visits to each state, between one false alarm and the next."""
        staying = np.eye(_STATES) - self._transitions(0.0)
        visits: Floats = np.linalg.solve(staying.T, np.eye(_STATES)[0])
        return visits

    @property
    def false_alarm_period(self) -> float:
        """In scans: the inverse of equation 26."""
        return float(self._visits.sum())

    def mean_delay(self, energy: float) -> float:
        """Equations 23 and 24, for an attack that finds the chain in its steady state."""
        remaining = np.linalg.solve(np.eye(_STATES) - self._transitions(energy), np.ones(_STATES))
        return float(self._visits @ remaining / self._visits.sum())

    def miss_ratio(self, energy: float, deadline: int) -> float:
        """Equations 27 to 30: the chance of no alarm in that many scans."""
        unfound, moves = self._visits / self._visits.sum(), self._transitions(energy)
        for _ in range(deadline):
            unfound = unfound @ moves
        return float(unfound.sum())


def threshold_for_deadline(degrees: float, energy: float, deadline: int, misses: float) -> float:
    """The highest threshold that misses the deadline no more often than that."""
    # At the upper end the false-alarm period is already beyond any use, and beyond float64.
    low, high = 0.01 * math.sqrt(2 * degrees), 25 * math.sqrt(2 * degrees)
    if Chain(degrees, low).miss_ratio(energy, deadline) > misses:
        raise ValueError("no threshold meets this deadline; allow more scans or a larger attack")
    for _ in range(16):
        middle = (low + high) / 2
        met = Chain(degrees, middle).miss_ratio(energy, deadline) <= misses
        low, high = (middle, high) if met else (low, middle)
    return low
