"""The extended Kalman filter, and the three rules that Chen and Wang compare theirs with."""

import math
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Complexes, Floats, Ints, compiled
from gridsentry.detect.waveform.calibration import Calibration
from gridsentry.detect.waveform.clarke import SPEED_NOISE, STATE_NOISE, ClarkeModel
from gridsentry.detect.waveform.smc import SmcSettings, attack_evidence
from gridsentry.times import SECOND

_WINDOW = 10


@dataclass(frozen=True, eq=False)
class Filtered:
    """The predictions, as in a `Trace`, and the errors: of each phase, and whitened."""

    phasors: Complexes
    frequency: Floats
    errors: Floats
    whitened: Floats


def ekf(calibration: Calibration, times: Ints, values: Floats) -> Filtered:
    """With the model, the start and the noise of `smc`, and like it watching the zero sequence."""
    model = ClarkeModel(calibration)
    steps, clarke = np.diff(times, prepend=calibration.time) / SECOND, model.components(values)
    covariance = np.diag(np.r_[np.full(4, model.start_variance), 0.1])
    states, variances = np.empty((len(times), 5)), np.tile(model.noise, (len(times), 1))
    _filter(steps, clarke, model.start.copy(), covariance, states, variances)
    phasors = model.phasors(states)
    errors = values - phasors.real
    whitened = model.components(errors) / np.sqrt(variances)
    return Filtered(phasors, states[:, 4] / (2 * math.pi), errors, whitened)


def baseline_scores(filtered: Filtered) -> dict[str, Floats]:
    """Equations 49 to 52."""
    evidence = attack_evidence(filtered.whitened, SmcSettings().least_attack)
    distances = np.sqrt([_windowed(phase**2) for phase in filtered.errors.T])
    return {
        "EKF, chi-square": (filtered.whitened**2).sum(axis=1),
        "EKF, Euclidean distance": distances.max(axis=0),
        "EKF, windowed likelihood ratio": _windowed(evidence, start=float(evidence[:200].mean())),
    }


def _windowed(series: Floats, start: float = 0.0) -> Floats:
    return np.convolve(np.r_[np.full(_WINDOW - 1, start), series], np.ones(_WINDOW), "valid")


@compiled
def _filter(
    steps: Floats,
    clarke: Floats,
    state: Floats,
    covariance: Floats,
    states: Floats,
    variances: Floats,
) -> None:
    """`variances` comes in as the meter's noise, and leaves as that of the prediction's error."""
    jacobian, moved, column = np.eye(5), np.empty((5, 5)), np.empty(5)
    for at, step in enumerate(steps):
        cos, sin = math.cos(state[4] * step), math.sin(state[4] * step)
        for i in (0, 2):
            j = i + 1
            state[i], state[j] = state[i] * cos - state[j] * sin, state[i] * sin + state[j] * cos
            jacobian[i, i], jacobian[i, j], jacobian[i, 4] = cos, -sin, -step * state[j]
            jacobian[j, i], jacobian[j, j], jacobian[j, 4] = sin, cos, step * state[i]
        _times_transposed(jacobian, covariance, moved)
        _times_transposed(moved, jacobian, covariance)
        for i in range(5):
            covariance[i, i] += step * (STATE_NOISE if i < 4 else SPEED_NOISE)
            states[at, i] = state[i]
        noise = variances[at, 0]
        variances[at, 0], variances[at, 1] = noise + covariance[0, 0], noise + covariance[2, 2]
        for axis in range(2):
            variance, error = (
                noise + covariance[2 * axis, 2 * axis],
                clarke[at, axis] - state[2 * axis],
            )
            for i in range(5):
                column[i] = (covariance[i, 2 * axis] + covariance[2 * axis, i]) / 2
            for i in range(5):
                state[i] += column[i] / variance * error
                for j in range(5):
                    covariance[i, j] -= column[i] * column[j] / variance


@compiled
def _times_transposed(left: Floats, right: Floats, product: Floats) -> None:
    for i in range(5):
        for j in range(5):
            product[i, j] = 0.0
            for k in range(5):
                product[i, j] += left[i, k] * right[j, k]
