"""Turning the scores of several checks into one alarm that names the suspects."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import Report, Suspect, since

_CAUSE = "frequency control"

# Takes the broken checks with their first scores, and every check's score now. Gives the suspects'
# ids with their scores, and the alarm's summary.
Blame = Callable[[dict[int, float], Floats], tuple[dict[str, float], str]]


@dataclass
class Verdict:
    """Holds one alarm open while any of several checks is broken.

    A check breaks above `threshold`, and mends after `calm_scans` scans in a row up to `calm`.

    `broken` has a row for each broken check: its number, score, onset and calm scans.
    A scan with no score counts as calm, or a dead signal would hold the alarm for ever.
    """

    detector: str
    threshold: float
    calm: float
    calm_scans: int
    broken: list[tuple[int, float, int, int]] = field(default_factory=list)

    def update(self, times: Ints, scores: Floats, onsets: Ints, blame: Blame) -> list[Report]:
        """`scores` and `onsets` are (scans, checks)."""
        reports, over = [], scores > self.threshold
        for scan, any_over in enumerate(np.count_nonzero(over, axis=1).tolist()):
            if not (any_over or self.broken):
                continue
            row, was_broken = scores[scan].tolist(), [check for check, *_ in self.broken]
            aged = [
                (check, score, onset, 0 if row[check] > self.calm else calm + 1)
                for check, score, onset, calm in self.broken
            ]
            new = [
                (check, row[check], int(onsets[scan, check]), 0)
                for check in np.flatnonzero(over[scan]).tolist()
                if check not in was_broken
            ]
            self.broken = [entry for entry in aged if entry[3] < self.calm_scans] + new
            if new or not self.broken:
                reports.append(self._report(int(times[scan]), scores[scan], blame))
        return reports

    def stand_down(self, time: int) -> list[Report]:
        was_broken, self.broken = self.broken, []
        return [Report(self.detector, _CAUSE, time, 0.0)] if was_broken else []

    def _report(self, time: int, scores: Floats, blame: Blame) -> Report:
        if not self.broken:
            return Report(self.detector, _CAUSE, time, 0.0)
        named, words = blame({check: score for check, score, *_ in self.broken}, scores)
        onset = min(onset for _, _, onset, _ in self.broken)
        suspects = tuple(Suspect(name, onset, score) for name, score in named.items())
        summary = f"Since about {since(onset, time)}, {words}"
        return Report(self.detector, _CAUSE, time, 1.0, suspects, summary=summary)
