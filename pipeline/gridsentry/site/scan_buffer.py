"""Lining readings up into scans by their timestamps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsentry.arrays import Floats, Ints, any_of, compiled
from gridsentry.formats.recording import Recording
from gridsentry.site.timing import Stream, Timing
from gridsentry.state import State
from gridsentry.times import FOREVER, NEVER

FRESH, HELD, MISSING = range(3)
# Far past any real reading, and small enough that no detector's sums overflow.
_LARGEST = 1e12
# For a record with no more times than this, NumPy's overhead would be most of the cost.
_FEW_TIMES = 8


@dataclass(frozen=True, eq=False)
class Scans:
    """`values` and `marks` are (scans, meters). A scan's time is that of its latest reading."""

    times: Ints
    values: Floats
    marks: NDArray[np.uint8]

    @property
    def fresh(self) -> Floats:
        """It may be `values` itself."""
        return np.where(self.marks, np.nan, self.values) if any_of(self.marks) else self.values

    def __getitem__(self, rows: slice) -> "Scans":
        return Scans(self.times[rows], self.values[rows], self.marks[rows])


class ScanBuffer:
    """One stream's open scans. A scan keeps a meter's first reading, and a status's last.

    `reached` holds, for each meter, the last scan that need not wait for it.
    """

    def __init__(self, stream: Stream, own_intervals: Floats) -> None:
        self.stream, self._tick = stream, stream.tick
        own_intervals = np.ones(len(own_intervals)) if stream.exact else own_intervals
        self.closed = NEVER
        self.reached = np.where(own_intervals > 0, NEVER, FOREVER)
        self._own = own_intervals
        self._slow = np.flatnonzero(own_intervals > 1.5 * stream.tick)
        self._last = np.full(len(own_intervals), np.nan)
        # Statuses that came after their scan had closed. They go into the next one.
        self._late = np.full(len(own_intervals), np.nan)
        # The scan of each one's latest, so that a repeat of an older one cannot undo it.
        self._stated = np.full(len(own_intervals), NEVER)
        self._statuses = np.flatnonzero(own_intervals == 0)
        self._row_of: dict[int, int] = {}
        self._sorted: tuple[Ints, Ints] | None = None
        self._free: list[int] = []
        self._values = np.empty((0, len(own_intervals)))
        self._times = np.empty(0, np.int64)
        self._opened = np.empty(0, np.int64)

    def add(self, times: Ints, values: Floats, source: Ints, target: Ints, clock: int = 0) -> None:
        """Take the columns `source` of `values` as the meters `target`. Closed scans take none."""
        tick, phase = self._tick, self.stream.phase
        if len(times) <= _FEW_TIMES:
            numbers = [math.floor((time - phase) / tick + 0.5) for time in times.tolist()]
            places = np.array(([self._row(scan, clock) for scan in numbers], numbers), np.int64)
        else:
            scans = self.stream.scan_of(times)
            places = np.array((self._rows(scans, clock), scans))
        _scatter(
            (places, times, values),
            (source, target, self._own, tick, phase),
            (self._values, self._times, self.reached, self._late, self._stated),
        )

    def _rows(self, scans: Ints, clock: int) -> Ints:
        """As `_row` for each. Most devices of a backlog find their scans open."""
        open_scans, open_rows = self._in_order()
        rows, unknown = np.empty_like(scans), np.arange(len(scans))
        if len(open_scans):
            at = open_scans[:-1].searchsorted(scans)
            rows, unknown = open_rows[at], (open_scans[at] != scans).nonzero()[0]
        if len(unknown):
            rows[unknown] = [self._row(scan, clock) for scan in scans[unknown].tolist()]
        return rows

    def _in_order(self) -> tuple[Ints, Ints]:
        """The open scans, and their rows."""
        if self._sorted is None:
            count = len(self._row_of)
            scans = np.fromiter(self._row_of, np.int64, count)
            order = scans.argsort(kind="stable")
            self._sorted = scans[order], np.fromiter(self._row_of.values(), np.int64, count)[order]
        return self._sorted

    def _row(self, scan: int, clock: int) -> int:
        """It opens the scan if need be, and is -1 for a closed one."""
        if scan in self._row_of:
            return self._row_of[scan]
        if scan <= self.closed:
            return -1
        if not self._free:
            size = len(self._times)
            self._free = list(range(2 * size + 15, size - 1, -1))
            self._values, self._times, self._opened = (
                _lengthened(array, size + 16) for array in (self._values, self._times, self._opened)
            )
        row = self._row_of[scan] = self._free.pop()
        self._sorted = None
        self._values[row], self._times[row], self._opened[row] = np.nan, NEVER, clock
        return row

    def __len__(self) -> int:
        return len(self._row_of)

    def open_scans(self) -> tuple[Ints, Ints]:
        """Their numbers in order, and the clock at which each was opened."""
        scans, rows = self._in_order()
        return scans, self._opened[rows]

    def _take_out(self, scans: Ints) -> Ints:
        rows = [self._row_of.pop(scan) for scan in scans.tolist()]
        self._free += rows
        self._sorted = None
        return np.array(rows, np.int64)

    def discard(self, scans: Ints) -> Ints:
        """Drop open scans, and give the meters that had a reading in them."""
        return np.flatnonzero(np.isfinite(self._values[self._take_out(scans)]).any(axis=0))

    def close(self, last: int) -> Scans:
        """Take out every scan up to this one."""
        scans = self._in_order()[0]
        filled, self.closed = self._take_out(scans[scans <= last]), max(self.closed, last)
        filled = filled[self._times[filled] > NEVER]
        values = self._values[filled]
        if len(values) and len(self._statuses):
            scans = self.stream.scan_of(self._times[filled])[:, None]
            stated = np.where(np.isnan(values[:, self._statuses]), NEVER, scans).max(axis=0)
            self._stated[self._statuses] = np.maximum(self._stated[self._statuses], stated)
            values[0] = np.where(np.isnan(values[0]), self._late, values[0])
            self._late[:] = np.nan
        marks = np.isnan(values).astype(np.uint8) * np.uint8(MISSING)
        for meter in self._slow.tolist():
            # An export repeats a slow meter's value until the next one comes.
            read = np.flatnonzero(marks[:, meter] == FRESH)
            series = np.r_[self._last[meter], values[read, meter]]
            marks[read[np.diff(series) == 0], meter] = HELD
            self._last[meter] = series[-1]
        return Scans(self._times[filled], values, marks)

    def snapshot(self) -> State:
        scans, opened = self.open_scans()
        rows = self._in_order()[1]
        pending = {"scans": scans, "values": self._values[rows], "times": self._times[rows]}
        progress = {"closed": self.closed, "reached": self.reached.copy()}
        return {
            **pending,
            **progress,
            "opened": opened,
            "last": self._last.copy(),
            "late": self._late.copy(),
            "stated": self._stated.copy(),
        }

    def restore(self, state: State) -> None:
        self.closed, self.reached[:] = state["closed"], state["reached"]
        self._last[:], self._late[:], self._stated[:] = (
            state["last"],
            state["late"],
            state["stated"],
        )
        self._values, self._times, self._opened = (
            state[name].copy() for name in ("values", "times", "opened")
        )
        self._row_of = {scan: row for row, scan in enumerate(state["scans"].tolist())}
        self._free, self._sorted = [], None


def _lengthened(array: NDArray[Any], rows: int) -> NDArray[Any]:
    return np.concatenate([array, np.empty((rows, *array.shape[1:]), array.dtype)])


@compiled
def _scatter(
    block: tuple[Ints, Ints, Floats],
    layout: tuple[Ints, Ints, Floats, float, float],
    buffer: tuple[Floats, Ints, Ints, Floats, Ints],
) -> None:
    places, times, readings = block
    rows, scans = places[0], places[1]
    source, target, own, interval, phase = layout
    values, scan_times, reached, late, stated = buffer
    for index in range(len(rows)):
        row, lead = rows[index], times[index] - (phase + scans[index] * interval)
        for column in range(len(source)):
            reading, meter = readings[index, source[column]], target[column]
            if not math.isfinite(reading):
                continue
            reading = min(max(reading, -_LARGEST), _LARGEST)
            if own[meter] == 0:
                if row >= 0:
                    values[row, meter] = reading
                    scan_times[row] = max(scan_times[row], times[index])
                elif scans[index] > stated[meter]:
                    late[meter], stated[meter] = reading, scans[index]
                continue
            # From a faster meter, take only what lies near the scan's own time: less skew.
            fast = own[meter] < 0.75 * interval
            early = fast and lead <= -0.6 * own[meter]
            skipped = early or (fast and lead >= 1.6 * own[meter])
            reached[meter] = scans[index] - early + max(int(own[meter] / interval - 0.5), 0)
            if row >= 0 and not skipped and math.isnan(values[row, meter]):
                values[row, meter] = reading
                scan_times[row] = max(scan_times[row], times[index])


def line_up(recording: Recording, timing: Timing, stream: int) -> Recording:
    """One stream's scans of a whole recording, with NaN where a meter is not fresh."""
    buffer = ScanBuffer(timing.streams[stream], timing.interval_of)
    meters, parts = np.flatnonzero(timing.members(stream)), []
    for start in range(0, len(recording.times), 1024):
        times, values = (
            recording.times[start : start + 1024],
            recording.values[start : start + 1024],
        )
        buffer.add(times, values, meters, meters)
        more = start + 1024 < len(recording.times)
        parts.append(buffer.close(int(buffer.stream.scan_of(times[-1])) - more))
    return Recording(
        np.concatenate([part.times for part in parts]), np.concatenate([p.fresh for p in parts])
    )
