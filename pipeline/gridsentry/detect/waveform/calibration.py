"""Learning a steady three-phase voltage from a few cycles of it."""

from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.times import SECOND

LEAST_SAMPLES_A_CYCLE = 8
_ORDERS = np.array([1, 2, 3, 4, 5, 6, 7, 9, 11, 13])
# Keeps apart harmonics that a low rate folds onto each other.
_RIDGE = 1e-4
_GAUSS_NEWTON_STEPS = 4
# A live phase has this share of its power in the fundamental, and of the strongest one's peak.
_LEAST_FUNDAMENTAL = 0.5
_LEAST_PEAK = 0.05
_MOST_NOISE = 0.1
# Differences below this share of the peak are everyday ones.
_SLIGHT = 0.01


class UnfitError(ValueError):
    """The samples cannot be calibrated on. `dead` has the phases that show no voltage."""

    def __init__(self, reason: str, dead: tuple[int, ...] = ()) -> None:
        super().__init__(reason)
        self.dead = dead


@dataclass(frozen=True, eq=False)
class Calibration:
    """A steady voltage as it was learned: its frequency, harmonics and noise.

    `weights` is (phases, basis), in shares of each phase's `peak`, with the angle 0 at `time`.

    `interval` is in seconds. `noise` and `eighths` are (2, phases): the variance and the lag-one
    covariance of the residual, and of its means over eighths of a cycle.
    """

    time: int
    nominal: float
    frequency: float
    interval: float
    samples: int
    orders: Ints
    peak: Floats
    weights: Floats
    noise: Floats
    eighths: Floats

    @property
    def samples_an_eighth(self) -> int:
        return max(round(1 / (8 * self.nominal * self.interval)), 1)

    @property
    def distortion(self) -> Floats:
        """For each phase: its offset, and the size of each harmonic that no other folds onto."""
        sizes = np.zeros((3, _ORDERS[-1] + 1))
        apart = 1 / (self.frequency * self.interval) - self.orders > _ORDERS[-1] + 0.5
        sizes[:, self.orders] = apart * np.hypot(self.weights[:, 1::2], self.weights[:, 2::2])
        sizes[:, 0], sizes[:, 1] = self.weights[:, 0], 0.0
        return sizes

    def resembles(self, earlier: "Calibration") -> bool:
        """The same voltage and no more noise, whatever the phase angle and the frequency."""
        slack = _SLIGHT + 5 * np.sqrt(earlier.noise[0].max() * 2 / self.samples)
        return bool(
            np.abs(self.peak / earlier.peak - 1).max() < slack
            and np.abs(self.distortion - earlier.distortion).max() < slack
            and (self.noise[0] < 2 * earlier.noise[0] + (_SLIGHT / 2) ** 2).all()
        )


def basis(angles: Floats, orders: Ints) -> Floats:
    """A row for each angle: 1, and then the cosine and the sine of each order."""
    rows = np.ones((len(angles), 1 + 2 * len(orders)))
    rows[:, 1::2], rows[:, 2::2] = (
        np.cos(np.outer(angles, orders)),
        np.sin(np.outer(angles, orders)),
    )
    return rows


def calibrate(times: Ints, values: Floats, nominal: float | None = None) -> Calibration:
    """`values` is (times, 3). With no `nominal` frequency, it is 50 or 60 Hz. Raises UnfitError."""
    known = np.isfinite(values)
    if (absent := known.mean(axis=0) < 0.5).any():
        raise UnfitError("most samples are missing", tuple(np.flatnonzero(absent).tolist()))
    times, values = times[known.all(axis=1)], values[known.all(axis=1)]
    seconds = (times - times[-1:]) / SECOND
    interval = _interval(seconds) if len(times) >= 2 * LEAST_SAMPLES_A_CYCLE else np.inf
    if interval * (nominal or 50.0) * LEAST_SAMPLES_A_CYCLE > 1.01:
        raise UnfitError(f"there are fewer than {LEAST_SAMPLES_A_CYCLE} samples a cycle")
    values = values / (scale := np.abs(values).max() or 1.0)
    frequency = _strongest_frequency(seconds, values, nominal)
    nominal = nominal or (50.0 if frequency < 55 else 60.0)
    # An order that the rate folds onto the fundamental could not be told from it.
    orders = _ORDERS[1 / (frequency * interval) - 1.5 > _ORDERS]
    frequency, weights, residual = _fit(seconds, values, frequency, orders)
    peak = np.hypot(weights[:, 1], weights[:, 2])
    dead = peak**2 / 2 <= _LEAST_FUNDAMENTAL * values.var(axis=0)
    dead |= peak <= max(_LEAST_PEAK * peak.max(), 1e-6)
    # An open input may pick up some hum, on top of a larger offset.
    dead |= (np.abs(weights[:, 0]) > peak) & (residual.std(axis=0) > _MOST_NOISE * peak)
    if dead.any():
        reason = "there is no alternating voltage, only noise or a constant"
        raise UnfitError(reason, tuple(np.flatnonzero(dead).tolist()))
    residual *= np.sqrt(len(times) / max(len(times) - weights.shape[1], 1)) / peak
    size = max(round(1 / (8 * nominal * interval)), 1)
    _check_steady(residual, 8 * size)
    fitted = (peak * scale, weights / peak[:, None], _moments(residual))
    eighths = _moments(_means(residual, min(size, len(times) // 2)))
    return Calibration(
        int(times[-1]), nominal, frequency, interval, len(times), orders, *fitted, eighths
    )


def _interval(seconds: Floats) -> float:
    """The meter's own sampling interval, despite rounded stamps and missing samples."""
    steps = np.diff(seconds)
    return float(steps[steps < 1.5 * np.quantile(steps, 0.1)].mean())


def _strongest_frequency(seconds: Floats, values: Floats, nominal: float | None) -> float:
    """The fundamental, sought widely: a generator that has lost its load runs far from nominal."""
    usual = nominal or 55.0
    tried = np.arange(usual / 2, 2 * usual, min(-1 / (6 * seconds[0]), usual / 20))
    every = max(int(len(seconds) / (-seconds[0] * tried[-1] * 16)), 1)
    waves = np.exp(-2j * np.pi * np.outer(tried, seconds[::every]))
    power = np.abs(waves @ (values - values.mean(axis=0))[::every]) ** 2
    return float(tried[power.sum(axis=1).argmax()])


def _fit(
    seconds: Floats, values: Floats, frequency: float, orders: Ints
) -> tuple[float, Floats, Floats]:
    """The frequency at the last sample, the weights and the residual. The frequency may drift."""
    turns = 2 * np.pi * np.column_stack([seconds, seconds**2 / 2])
    course = np.array([frequency, 0.0])
    ridge = np.diag(np.r_[0, 0, 0, np.full(2 * len(orders) - 2, _RIDGE)] + 1e-12) * len(seconds)
    for step in range(_GAUSS_NEWTON_STEPS + 1):
        rows = basis(turns @ course, orders)
        solver = np.linalg.inv(rows.T @ rows + ridge) @ rows.T
        weights = solver @ values
        residual = values - rows @ weights
        if step < _GAUSS_NEWTON_STEPS:
            slope = rows[:, 1:2] * weights[2] - rows[:, 2:3] * weights[1]
            moves = [slope * turn[:, None] for turn in turns.T]
            jacobian = np.column_stack([(move - rows @ (solver @ move)).ravel() for move in moves])
            course += np.linalg.lstsq(jacobian, residual.ravel())[0]
    return float(course[0]), np.ascontiguousarray(weights.T), residual


def _check_steady(residual: Floats, samples_a_cycle: int) -> None:
    power = _means(residual**2, min(samples_a_cycle, len(residual))).mean(axis=1)
    if power.mean() > _MOST_NOISE**2 or power.max() > 9 * power.min() + (3 * _SLIGHT) ** 2:
        raise UnfitError("the voltage is not steady")


def _means(rows: Floats, size: int) -> Floats:
    means: Floats = rows[: len(rows) // size * size].reshape(-1, size, 3).mean(axis=1)
    return means


def _moments(rows: Floats) -> Floats:
    return np.array([(rows**2).mean(axis=0), (rows[1:] * rows[:-1]).mean(axis=0)])
