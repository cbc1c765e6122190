"""How a model's values move with its branches' data, at one state of the grid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridsentry.arrays import Complexes, Floats, Ints, Mask, compiled
from gridsentry.grid.estimation.equations import ACTIVE, LEAST_PHASOR, MAGNITUDE, REACTIVE
from gridsentry.grid.estimation.model import MeasurementModel, Terminals

# The rows of `Slopes.by`. The first four are relative changes, and the shift is in radians.
RESISTANCE, REACTANCE, CHARGING, RATIO, SHIFT = range(5)


class Slopes(NamedTuple):
    """The derivatives of each terminal's reading against its branch's data.

    `by` is (5, terminals), per unit. `loading` is each terminal's series current, squared.
    """

    by: Floats
    loading: Floats


class LineSensitivity:
    """The slopes of a model's meters against the data of the branches that they read."""

    def __init__(self, model: MeasurementModel) -> None:
        self._model, self.terminals = model, model.terminals
        lines, read = model.network.branches, self.terminals.branch
        is_to_end, start, end = self.terminals.is_to_end, lines.from_bus[read], lines.to_bus[read]
        self._function = model.equations.function[self.terminals.reader].astype(np.int64)
        self._lines = (
            lines.resistance[read] + 1j * lines.reactance[read],
            lines.charging[read],
            lines.tap[read],
            np.where(is_to_end, lines.to_shunt[read], lines.from_shunt[read]),
            lines.closed[read],
            lines.charged_from[read] == np.where(is_to_end, end, start),
        )

    def at(self, state: Floats) -> Slopes:
        count = len(self._function)
        slopes = Slopes(np.zeros((5, count)), np.zeros(count))
        if self._model.linear:
            slopes.by[REACTANCE] = -self._model.dc_flows(state)
        else:
            _find_slopes(self.terminals, self._function, self._lines, state, *slopes)
        return slopes

    def matrix(self, by: Floats) -> sparse.csr_array:
        """(meters, rows of `by` times branches): a block of columns for each row of slopes."""
        terminals, count = self.terminals, self._model.network.branch_count
        columns = terminals.branch + count * np.arange(len(by))[:, None]
        places = (np.tile(terminals.reader, len(by)), columns.ravel())
        return sparse.csr_array((by.ravel(), places), (len(self._model.meters), len(by) * count))


@compiled
def _find_slopes(
    terminals: Terminals,
    function: Ints,
    lines: tuple[Complexes, Floats, Complexes, Complexes, Mask, Mask],
    state: Floats,
    by: Floats,
    loading: Floats,
) -> None:
    impedance, charging, case_tap, own_shunt, closed, charged = lines
    for at in range(len(function)):
        near, far = terminals.near[at], terminals.far[at]
        here = state[2 * near + 1] * np.exp(1j * state[2 * near])
        there = state[2 * far + 1] * np.exp(1j * state[2 * far])
        tap, ratio, shift = case_tap[at], terminals.ratio[at], terminals.shift[at]
        if ratio >= 0:
            tap *= state[2 * ratio + 1]
        if shift >= 0:
            tap *= np.exp(1j * (state[2 * shift + 1] - 1))
        series, half = (1 / impedance[at] if closed[at] else 0j), 0.5j * charging[at]
        # A branch that is open at its far end draws all its charging through this one.
        half *= 1.0 if closed[at] else 2.0 if charged[at] else 0.0
        if terminals.is_to_end[at]:
            through, drawn = series * (here - there / tap), half * here
            by_ratio = series * there / tap
            by_shift = 1j * by_ratio
            loading[at] = abs(through) ** 2
        else:
            behind = here / tap
            loading[at] = abs(series * (behind - there)) ** 2
            through = series * (behind - there) / tap.conjugate()
            drawn = half * behind / tap.conjugate()
            own = (series + half) * behind / tap.conjugate()
            by_ratio, by_shift = -(own + through + drawn), 1j * (through + drawn - own)
        # A change in the terminal's current moves the reading by the real part of `slope` times it.
        if function[at] in (ACTIVE, REACTIVE):
            slope = here.conjugate() * (1j if function[at] == REACTIVE else 1 + 0j)
        else:
            current = (through + drawn + own_shunt[at] * here).conjugate()
            size = max(abs(current), LEAST_PHASOR)
            slope = current / size if function[at] == MAGNITUDE else -1j * current / size**2
        by_impedance = -slope * series * through
        by[RESISTANCE, at] = by_impedance.real * impedance[at].real
        by[REACTANCE, at] = -by_impedance.imag * impedance[at].imag
        by[CHARGING, at] = (slope * drawn).real
        by[RATIO, at], by[SHIFT, at] = (slope * by_ratio).real, (slope * by_shift).real
