"""The geometry of the page's drawings, in SVG's units. The templates add the markup."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridsentry.arrays import Floats, Ints, runs_of
from gridsentry.times import DAY, HOUR, MINUTE, SECOND, format_time

WIDTH, LEFT, RIGHT = 760, 72, 730
_TOP = 20
_MOST_TIME_TICKS = 6
_TIME_STEPS = [
    *(size * 10**power for power in range(6) for size in (1, 2, 5)),
    *(size * unit for unit in (SECOND, MINUTE) for size in (1, 2, 5, 10, 15, 30)),
    *(size * HOUR for size in (1, 2, 3, 6, 12)),
    *(size * DAY for size in (1, 2, 7, 14, 30, 90, 365, 3650, 365_000)),
]
# A line breaks where the time between readings is this many times the usual.
_GAP = 3
_LARGEST_DRAWN = 1e15
_NUMBER_WIDTH = 7

# A place along an axis, and its label.
Tick = tuple[float, str]


@dataclass(frozen=True)
class TimeAxis:
    """Maps a span of time onto a drawing's width."""

    start: int
    end: int

    def x(self, time: int) -> float:
        share = (time - self.start) / max(self.end - self.start, 1)
        return round(LEFT + (RIGHT - LEFT) * min(max(share, 0), 1), 1)

    @property
    def ticks(self) -> list[Tick]:
        step = next(s for s in _TIME_STEPS if s * _MOST_TIME_TICKS >= self.end - self.start)
        times = range(-(-self.start // step) * step, self.end + 1, step)
        return [(self.x(time), self._label(time, step)) for time in times]

    def _label(self, time: int, step: int) -> str:
        day, _, clock = format_time(time).removesuffix("Z").partition("T")
        if step < MINUTE:
            return clock.rstrip("0") if "." in clock else clock
        if step >= DAY:
            return day
        return clock[:5] if self.start // DAY == self.end // DAY else f"{day[5:]} {clock[:5]}"


@dataclass
class Chart:
    """A plot against time, ready for its template.

    `lines` has a path for each style. `marks` are upright lines, and `rules` level ones.
    """

    title: str
    axis: TimeAxis
    bottom: int
    low: float
    high: float
    lines: dict[str, str] = field(default_factory=dict)
    marks: list[Tick] = field(default_factory=list)
    rules: list[float] = field(default_factory=list)

    @classmethod
    def fitting(cls, title: str, axis: TimeAxis, bottom: int, values: Floats) -> "Chart":
        known = np.clip(values[np.isfinite(values)], -_LARGEST_DRAWN, _LARGEST_DRAWN)
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        margin = max(0.06 * (high - low), 1e-6 * abs(high)) or 1.0
        return cls(title, axis, bottom, low - margin, high + margin)

    def y(self, value: float) -> float:
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(self.bottom - (self.bottom - _TOP) * share, 1)

    @property
    def ticks(self) -> list[Tick]:
        least = (self.high - self.low) / 5
        power = 10 ** math.floor(math.log10(least))
        step = next(size * power for size in (1, 2, 5, 10) if size * power >= least)
        counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self.y(count * step), f"{count * step:.8g}") for count in counts]

    def mark(self, label: str, time: int) -> None:
        if time <= self.axis.end:
            earlier = " (earlier)" if time < self.axis.start else ""
            self.marks.append((self.axis.x(time), label + earlier))

    def draw(self, style: str, times: Ints, values: Floats) -> None:
        """Nothing is drawn across a gap, and a reading that stands alone is a dot."""
        longest = _GAP * np.median(np.diff(times)) if len(times) > 1 else 0
        parts, last = [], None
        for time, value in zip(times.tolist(), values.tolist(), strict=True):
            if math.isfinite(value):
                point = f"{self.axis.x(time):g} {self.y(value):g}"
                joined = last is not None and time - last <= longest
                parts.append(f"L{point}" if joined else f"M{point}h0")
            last = time if math.isfinite(value) else None
        self.lines[style] = "".join(parts)


def level_chart(axis: TimeAxis, steps: Iterable[tuple[int, float]], threshold: float) -> Chart:
    """Steps that share a column of the drawing are shown by their highest and their last."""
    columns: dict[int, tuple[float, float]] = {}
    for time, level in steps:
        x = round(axis.x(time))
        columns[x] = (max(level, columns.get(x, (0.0,))[0]), level)
    extent = np.array([0.0, threshold, *(highest for highest, _ in columns.values())])
    chart = Chart.fitting("The sum of the areas' levels", axis, 100, extent)
    path = "".join(
        f"H{x}V{chart.y(highest):g}" + (f"V{chart.y(last):g}" if last != highest else "")
        for x, (highest, last) in columns.items()
    )
    chart.lines["level"] = f"M{LEFT} {chart.y(0):g}{path}H{RIGHT}"
    chart.rules.append(chart.y(threshold))
    return chart


@dataclass
class Track:
    """One row of the timeline: bars as (x, width), and episodes' numbers as (x, number)."""

    bars: list[tuple[int, int]] = field(default_factory=list)
    numbers: list[tuple[int, int]] = field(default_factory=list)


def timeline(
    axis: TimeAxis,
    rows: Sequence[tuple[str, str]],
    spans: Iterable[tuple[int, str, str, int, int]],
    numbered: Container[int],
) -> Mapping[tuple[str, str], Track]:
    """Every episode is drawn. Bars that touch are joined, and numbers that would collide go."""
    tracks = {row: Track() for row in rows}
    covered = {row: np.zeros(WIDTH, bool) for row in rows}
    for number, kind, detector, raised, cleared in spans:
        x, numbers = int(axis.x(raised)), tracks[kind, detector].numbers
        covered[kind, detector][x : max(int(axis.x(cleared)), x + 2)] = True
        free = numbers[-1][0] + _NUMBER_WIDTH * (len(str(numbers[-1][1])) + 1) if numbers else 0
        if number in numbered and x >= free:
            numbers.append((x, number))
    for row, mask in covered.items():
        tracks[row].bars = [(r.start, r.stop - r.start) for r in runs_of(mask) if mask[r.start]]
    return tracks
