"""Chen and Wang's state-space model of a voltage, in Clarke's components."""

import math

import numpy as np

from gridsentry.arrays import Complexes, Floats
from gridsentry.detect.waveform.calibration import Calibration

# Process noise, as variance a second: of the frequency in rad/s, and of the other states.
SPEED_NOISE, STATE_NOISE = 15.0, 1.5e-5
# Equation 7, with a row for the zero sequence, where a signal added to every phase shows.
_CLARKE = np.array([[2, -1, -1], [0, math.sqrt(3), -math.sqrt(3)], [1, 1, 1]]) / 3
_NOISE_FLOOR = 0.0075


class ClarkeModel:
    """The start and the noise of a filter on a calibrated voltage.

    `start` has equation 12's states, and `noise` the variance of each component.

    The model has no harmonics and no zero sequence, so those of the calibration count as noise.
    """

    def __init__(self, calibration: Calibration) -> None:
        # Values come as shares of each phase's own peak, which would make a zero sequence.
        self._from_phases = _CLARKE * calibration.peak / calibration.peak.mean()
        self.to_phases = np.ascontiguousarray(np.linalg.inv(self._from_phases)[:, :2])
        weights = self._from_phases @ calibration.weights
        pairs = (weights[:2, 1:3] * [1, -1]).ravel()
        self.start = np.r_[pairs, 2 * math.pi * calibration.frequency]
        weights[:2, 1:3] = 0
        margin = 1 + 3 / math.sqrt(calibration.samples)
        noise = margin * self._from_phases**2 @ calibration.noise[0]
        noise += weights[:, 0] ** 2 + (weights[:, 1:] ** 2).sum(axis=1) / 2
        noise[:2] = noise[:2].max()
        self.noise = np.maximum(noise, _NOISE_FLOOR**2)
        # The variance of each state of the start, but for the frequency.
        self.start_variance = 16 * self.noise[0] / calibration.samples

    def components(self, values: Floats) -> Floats:
        """Clarke's transform, term by term: a matrix product's rounding depends on the block's
        size.
        """
        terms = [np.outer(values[:, phase], self._from_phases[:, phase]) for phase in range(3)]
        return np.asarray(terms[0] + terms[1] + terms[2])

    def phasors(self, states: Floats) -> Complexes:
        """Each phase's, from states along the last axis."""
        return np.asarray((states[..., 0:4:2] + 1j * states[..., 1:4:2]) @ self.to_phases.T)
