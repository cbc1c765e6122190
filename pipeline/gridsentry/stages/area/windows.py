"""Windowed state stores, by event time."""

import math
from dataclasses import dataclass

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, compiled
from gridsentry.state import State
from gridsentry.times import NEVER


@dataclass(frozen=True, eq=False)
class Summary:
    """A closed window's figures for each column, over [start, end).

    The mean and the spread are NaN for a column with no value.
    """

    start: int
    end: int
    rows: int
    mean: Floats
    spread: Floats
    missing: Floats


class HoppingWindows:
    """Windows `hops * hop` long that start every `hop`. With one hop they tumble.

    Rows are summed into panes one hop long, so overlapping windows share their work. A window
    closes when event time passes its end by `grace`; rows that come later miss it.
    """

    def __init__(self, hop: int, hops: int = 1, grace: int = 0) -> None:
        self._hop, self._hops, self._grace = hop, hops, grace
        # Per pane and column: rows, missing rows, values, their sum, and their sum of squares.
        self._panes: dict[int, Floats] = {}
        self._last_closed = NEVER

    def add(self, times: Ints, values: Floats, missing: Mask) -> None:
        start = 0
        while start < len(times):
            pane = int(times[start]) // self._hop
            sums = self._panes.get(pane)
            if sums is None:
                sums = np.zeros((5, values.shape[1]))
                if pane + self._hops - 1 > self._last_closed:
                    self._panes[pane] = sums
            span = (pane * self._hop, (pane + 1) * self._hop)
            start = _add_rows(sums, span, start, times, values, missing)

    def advance(self, time: int) -> list[Summary]:
        """Close and return the windows that no row after `time` can join."""
        due = (time + 1 - self._grace) // self._hop - 1
        if due <= self._last_closed:
            return []
        touched = {pane + ahead for pane in self._panes for ahead in range(self._hops)}
        closed = [
            self._summary(last) for last in sorted(touched) if self._last_closed < last <= due
        ]
        self._last_closed = due
        self._panes = {p: sums for p, sums in self._panes.items() if p + self._hops - 1 > due}
        return closed

    def _summary(self, last: int) -> Summary:
        first = last - self._hops + 1
        panes = [self._panes[pane] for pane in range(first, last + 1) if pane in self._panes]
        rows, mean, spread, missing = _summarised(sum(panes[1:], panes[0]))
        return Summary(first * self._hop, (last + 1) * self._hop, rows, mean, spread, missing)

    def snapshot(self) -> State:
        panes = [(pane, sums.copy()) for pane, sums in self._panes.items()]
        return {"panes": panes, "last_closed": self._last_closed}

    def restore(self, state: State) -> None:
        self._panes = {pane: sums.copy() for pane, sums in state["panes"]}
        self._last_closed = state["last_closed"]


@compiled
def _summarised(sums: Floats) -> tuple[int, Floats, Floats, Floats]:
    found = np.empty((3, sums.shape[1]))
    for column in range(sums.shape[1]):
        count = sums[2, column] if sums[2, column] else math.nan
        found[0, column] = mean = sums[3, column] / count
        variance = sums[4, column] / count - mean**2
        found[1, column] = 0.0 if variance < 0 else math.sqrt(variance)
        found[2, column] = sums[1, column] / sums[0, column]
    return int(sums[0, 0]), found[0], found[1], found[2]


@compiled
def _add_rows(
    sums: Floats, span: tuple[int, int], row: int, times: Ints, values: Floats, missing: Mask
) -> int:
    """Add rows to a pane from `row` on, and give the first that lies outside its span."""
    while row < len(times) and span[0] <= times[row] < span[1]:
        for column in range(sums.shape[1]):
            known = math.isfinite(values[row, column])
            value = values[row, column] if known else 0.0
            sums[0, column] += 1.0
            sums[1, column] += missing[row, column]
            sums[2, column] += known
            sums[3, column] += value
            sums[4, column] += value * value
        row += 1
    return row
