"""Random processes in time, which go on from one piece of a simulation to the next."""

import numpy as np

from gridsentry.arrays import Floats, Ints, compiled


@compiled
def autoregress(noise: Floats, memory: Floats) -> Floats:
    """Correlate unit noise in time, in place: row k keeps `memory[k]` of the row before."""
    for row in range(1, len(noise)):
        fresh = np.sqrt(1.0 - memory[row] ** 2)
        for column in range(noise.shape[1]):
            noise[row, column] = memory[row] * noise[row - 1, column] + fresh * noise[row, column]
    return noise


class Wander:
    """`count` Ornstein-Uhlenbeck processes of unit variance, which forget within `memory`."""

    def __init__(self, count: int, memory: float, random: np.random.Generator) -> None:
        self._memory, self._random = memory, random
        self._time, self._last = np.zeros(0, np.int64), np.zeros((0, count))

    def at(self, times: Ints) -> Floats:
        """(times, count). The times come after all those asked for before."""
        fresh = self._random.standard_normal((len(times), self._last.shape[1]))
        carried, times = len(self._time), np.r_[self._time, times]
        memory = np.exp(-np.diff(times, prepend=times[0]) / self._memory)
        values = autoregress(np.vstack([self._last, fresh]), memory)
        self._time, self._last = times[-1:], values[-1:].copy()
        return values[carried:]


class Spells:
    """A `Wander` that is drawn once a `step`, and goes to each new value along a straight line.

    It gets there within `ramp`, which by default is the whole step.
    """

    def __init__(
        self,
        count: int,
        memory: float,
        random: np.random.Generator,
        step: int,
        ramp: int | None = None,
    ) -> None:
        self._wander, self._step, self._ramp = Wander(count, memory, random), step, ramp or step
        self._knots, self._values = np.zeros(0, np.int64), np.zeros((0, count))

    def at(self, times: Ints) -> Floats:
        """(times, count). No time comes before one that was asked for earlier."""
        before, into = np.divmod(times, self._step)
        new = np.setdiff1d(np.r_[before, before + 1], self._knots)
        knots = np.r_[self._knots, new]
        values = np.vstack([self._values, self._wander.at(new * self._step)])
        self._knots, self._values = knots[-2:], values[-2:]
        rows, share = knots.searchsorted(before), np.minimum(into / self._ramp, 1)[:, None]
        between: Floats = values[rows] + share * np.diff(values, axis=0)[rows]
        return between
