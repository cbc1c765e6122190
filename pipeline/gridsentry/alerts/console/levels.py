"""Each area's level, and the recent course of their sum."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from gridsentry.alerts.console.drawing import Json
from gridsentry.detect.base import SUM
from gridsentry.site.lanes import area_of_lane
from gridsentry.stages.fusion.roster import Roster
from gridsentry.stages.records import Levels
from gridsentry.times import FOREVER, MINUTE, NEVER

_REPORTS_KEPT = 2000
_POINTS = 300
# A lane of an older plan that falls this far behind is no longer part of the site.
_RETIRED_AFTER = 10 * MINUTE


@dataclass
class _Course:
    """One detector's levels by lane, as shares of its threshold, which a new fit may move.

    `before` is what the reports that are no longer kept had left.
    """

    now: dict[str, float] = field(default_factory=dict)
    before: dict[str, float] = field(default_factory=dict)
    reports: deque[tuple[int, str, float]] = field(default_factory=deque)

    def add(self, time: int, lane: str, share: float) -> None:
        self.now[lane] = share
        self.reports.append((time, lane, share))
        if len(self.reports) > _REPORTS_KEPT:
            _, oldest, level = self.reports.popleft()
            self.before[oldest] = level

    def sums(self, until: int) -> tuple[int, list[float]]:
        """A start, and the sum's peak in each of equal spans from then on."""
        reports = sorted(self.reports, key=lambda report: report[0])
        start, shares = reports[0][0] if reports else until, dict(self.before)
        totals = [sum(shares.values())]
        for _, lane, share in reports:
            totals.append(totals[-1] + share - shares.get(lane, 0.0))
            shares[lane] = share
        # Of several reports at one time, only the last gives a sum that ever held.
        held = dict(zip((report[0] for report in reports), totals[1:], strict=True))
        times, sums = np.array(list(held)), np.array([totals[0], *held.values()])
        edges = np.linspace(start, max(until, start), _POINTS + 1)
        at = times.searchsorted(edges, "right")
        return start, [float(sums[at[i] : at[i + 1] + 1].max()) for i in range(_POINTS)]


class LevelBoard:
    """Follows the level reports, to show how near each detector is to its threshold."""

    def __init__(self) -> None:
        self._scale: dict[str, float] = {}
        self._roster = Roster(self._scale)
        self._thresholds: dict[str, float] = {}
        self._courses = defaultdict[str, _Course](_Course)
        self._lanes: dict[str, tuple[str, int]] = {}

    @property
    def watermarks(self) -> dict[str, int]:
        """The event time that each area has reached."""
        by_time = sorted(self._lanes.items(), key=lambda entry: entry[1][1])
        return {area_of_lane(lane): time for lane, (_, time) in by_time if time > NEVER}

    def take(self, record: Levels) -> None:
        lane, self._thresholds = record.lane, record.thresholds
        if record.sequence == 0:
            for detector in record.thresholds:
                self._courses[detector].now.setdefault(lane, 0.0)
        reports = [(lane, report) for report in self._roster.take(record)]
        reached = self._lanes.get(lane, ("", NEVER))[1]
        reached = max(reached, record.through) if record.through < FOREVER else reached
        self._lanes[lane] = (record.plan, reached)
        for other, (plan, time) in list(self._lanes.items()):
            if plan != record.plan and time < reached - _RETIRED_AFTER:
                reports += [(other, report) for report in self._roster.retire(other, reached)]
                del self._lanes[other]
        for source, report in reports:
            if report.cause == SUM and (scale := self._scale.get(report.detector)):
                self._courses[report.detector].add(report.time, source, report.level / scale)

    def view(self) -> list[Json]:
        """An area is left out until it is known: a level is sent only when it changes."""
        until, views = max(self.watermarks.values(), default=0), []
        for detector, threshold in self._thresholds.items():
            course, areas = self._courses[detector], defaultdict[str, float](float)
            for lane, share in course.now.items():
                areas[area_of_lane(lane)] += share * threshold
            start, sums = course.sums(until)
            views.append(
                {
                    "detector": detector,
                    "threshold": threshold,
                    "sum": sum(areas.values()),
                    "areas": list(areas.items()),
                    "start": start,
                    "end": until,
                    "sums": [round(share * threshold, 2) for share in sums],
                }
            )
        return views
