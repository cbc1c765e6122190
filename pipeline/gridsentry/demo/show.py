"""What the demo puts on the screen."""

import math
from collections.abc import Iterable

from rich.console import Console, RenderableType

from gridsentry.alerts.terminal import alarm_line, table
from gridsentry.detect.base import SUM
from gridsentry.evaluate.scoring import Outcome, score
from gridsentry.simulate.simulation import Truth
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.records import Levels, Record
from gridsentry.times import NEVER, format_duration, format_time

_BAR = 20
_GRACE_SCANS = 10


class Show:
    """The demo's display: live bars of the levels, alarms as they come, and a closing score.

    Off a terminal there are no bars, so it prints the levels with each alarm.
    """

    def __init__(self, plan: Plan, console: Console) -> None:
        self._plan, self._console = plan, console
        self._detector, self._threshold = next(iter(plan.thresholds.items()), ("", 1.0))
        self._levels = {lane.name: 0.0 for lane in plan.scoring_lanes}
        self._latest: dict[str, Levels] = {}
        self._with_reports = self._heartbeats = 0
        self.alarms: list[Alarm] = []

    @property
    def watermark(self) -> int:
        lanes = (lane.name for lane in self._plan.lanes)
        return min(self._latest[lane].through if lane in self._latest else NEVER for lane in lanes)

    def take(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Levels):
                self._latest[record.lane] = record
                self._with_reports += bool(record.reports)
                self._heartbeats += not record.reports
                for report in record.reports:
                    if (report.detector, report.cause) == (self._detector, SUM):
                        self._levels[record.lane] = report.level
            elif isinstance(record, Alarm):
                self.alarms.append(record)
                self._console.print(alarm_line(record), soft_wrap=True)
                if self._levels and not self._console.is_terminal:
                    levels = (f"{name} {level:.0f}" for name, level in self._by_area().items())
                    self._console.print(f"{'':22}levels: {', '.join(levels)}", soft_wrap=True)

    def _by_area(self) -> dict[str, float]:
        levels: dict[str, float] = {}
        for lane in self._plan.scoring_lanes:
            name = f"area {lane.area}" if lane.area else "site-wide"
            levels[name] = levels.get(name, 0.0) + self._levels[lane.name]
        return {**levels, "sum": sum(levels.values())}

    def __rich__(self) -> RenderableType:
        def bar(level: float) -> str:
            cells = ("█" * math.ceil(_BAR * level / self._threshold)).ljust(2 * _BAR, "·")
            return f"{cells[:_BAR]}|{cells[_BAR : 2 * _BAR]}"

        rows = [(name, f"{level:5.1f}", bar(level)) for name, level in self._by_area().items()]
        time = format_time(self.watermark)[:19] if self.watermark > NEVER else ""
        if not self._levels:
            return time
        return table([time, "Level", f"The sum alarms at {self._threshold:.1f}"], rows)

    def conclude(self, truths: list[Truth]) -> None:
        grace = _GRACE_SCANS * self._plan.timing.streams[-1].interval
        outcomes, false_alarms = score(truths, self.alarms, grace)
        headers = ["Attack", "On", "Alarm", "Delay", "Suspects"]
        self._console.print(table(headers, map(_row, outcomes), "\nAttacks and alarms"))
        found = sum(outcome.alarm is not None for outcome in outcomes)
        scans = sum(levels.scans for levels in self._latest.values())
        sent = self._with_reports + self._heartbeats
        self._console.print(
            f"Found {found} of {len(outcomes)} attacks, with {len(false_alarms)} false alarms."
        )
        if not self._levels:
            return
        self._console.print(
            f"The areas sent {self._with_reports} level reports and {self._heartbeats} heartbeats"
            f" in {scans} area scans: level triggering saved {scans - sent} messages"
            f" ({1 - sent / max(scans, 1):.0%}).",
            soft_wrap=True,
        )


def _row(outcome: Outcome) -> list[str]:
    truth, alarm = outcome.truth, outcome.alarm
    target = _few(truth.devices if truth.kind == "silenced" else truth.meters)
    if alarm is None:
        return [truth.kind, target, "missed", "", ""]
    delay = format_duration(alarm.time - truth.start)
    return [truth.kind, target, alarm.kind, delay, _few([s.id for s in alarm.suspects])]


def _few(names: list[str]) -> str:
    return names[0] + (f" +{len(names) - 1}" if len(names) > 1 else "") if names else ""
