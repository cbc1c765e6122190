"""Suspects' readings: those heard lately, and joining them into one series."""

from collections import deque
from collections.abc import Collection, Iterable

import numpy as np

from gridsentry.alerts.console.drawing import Json
from gridsentry.detect.base import Trace

_SCANS_KEPT = 1_000_000
# A record's own weight in memory, counted in scans.
_OVERHEAD = 30
_SCANS_BEFORE = 64
_SCANS_SHOWN = 1500


class RecentTraces:
    """A bounded cache of the suspects' latest measured and implied values."""

    def __init__(self) -> None:
        self._traces, self._weight = deque[Trace](), 0

    def take(self, trace: Trace) -> None:
        self._traces.append(trace)
        self._weight += len(trace.times) + _OVERHEAD
        while self._weight > _SCANS_KEPT:
            self._weight -= len(self._traces.popleft().times) + _OVERHEAD

    def of(self, meters: Collection[str]) -> list[Trace]:
        return [trace for trace in self._traces if trace.meter in meters]


def series(traces: Iterable[Trace], onset: int, end: int) -> Json | None:
    """One meter's scans from a little before the onset. Records may overlap."""
    if not (traces := list(traces)):
        return None
    times, first = np.unique(np.concatenate([t.times for t in traces]), return_index=True)
    start, stop = int(times.searchsorted(onset)), int(times.searchsorted(end, "right"))
    if start >= stop:
        return None
    # The scans before the onset must lead up to it, and not belong to an earlier episode.
    pace = np.median(np.diff(times)) if len(times) > 1 else 0
    start = int(times.searchsorted(onset - _SCANS_BEFORE * pace))
    shown = slice(start, min(stop, start + _SCANS_SHOWN))
    return {
        "meter": traces[0].meter,
        "unit": traces[0].unit,
        "times": times[shown].tolist(),
        "measured": np.concatenate([t.measured for t in traces])[first[shown]].tolist(),
        "implied": np.concatenate([t.implied for t in traces])[first[shown]].tolist(),
        "cut": shown.stop < stop,
    }
