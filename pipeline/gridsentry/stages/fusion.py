"""The fusion stage: sums the lanes' levels, and owns every alarm's life."""

import itertools
from dataclasses import asdict, replace

from gridsentry.detect.base import SUM, Report
from gridsentry.site.plan import Plan
from gridsentry.stages.alarm import Alarm
from gridsentry.stages.area import heartbeat_interval
from gridsentry.stages.episodes import Context, Episodes
from gridsentry.stages.events import Events
from gridsentry.stages.records import Levels, Mark
from gridsentry.state import State
from gridsentry.times import FOREVER, NEVER

_HEARTBEATS_A_HORIZON = 3
_SCANS_OF_SLACK = 2


class Fusion:
    """Live, it decides as each report arrives. In a replay it takes them in time order."""

    def __init__(self, plan: Plan, *, replay: bool = False) -> None:
        self._thresholds, self._replay = plan.thresholds, replay
        self._lanes = [lane.name for lane in plan.lanes]
        self._through = dict.fromkeys(self._lanes, NEVER)
        # For each lane: the plan that it runs, and the number of its next report.
        self._expected: dict[str, tuple[str, int]] = {}
        self._waiting: list[tuple[str, Report]] = []
        self._causes: dict[tuple[str, str], Episodes] = {}
        meters = plan.site.meters
        self._context = Context(
            plan.settings.name,
            {name: meter.area for meter in meters for name in (meter.device, meter.id)},
            frozenset(plan.site.devices) - set(plan.site.ids),
            self._through,
            _HEARTBEATS_A_HORIZON * max(heartbeat_interval(plan, lane) for lane in plan.lanes),
        )
        slowest = max(plan.interval(lane) for lane in plan.lanes)
        self._events = Events(int(_SCANS_OF_SLACK * slowest), self._context.horizon)

    @property
    def _passed(self) -> int:
        """The time that every lane has passed: `FOREVER` once a replay has ended."""
        return min(self._through.values())

    def step(self, record: Levels) -> list[Alarm | Mark]:
        """In a replay, marks among the alarms tell how far it has got."""
        before = self._passed
        alarms = self._take(record)
        alarms += self._decide(self._passed if self._replay else FOREVER)
        out: list[Alarm | Mark] = [self._events.tie(alarm) for alarm in alarms]
        if self._replay and self._passed > before:
            out.append(Mark(self._passed, end=self._passed == FOREVER))
        return out

    def _take(self, record: Levels) -> list[Alarm]:
        lane, alarms = record.lane, []
        if lane not in self._through:
            return []
        for gone in sorted(self._expected.keys() - self._through.keys()):
            alarms += self._withdraw(gone, record.through)
        plan, expected = self._expected.get(lane, (record.plan, 0))
        if plan != record.plan:
            # A lane with a new model starts afresh, and would never clear what the old one raised.
            first = record.reports[0].time if record.reports else record.through
            alarms += self._withdraw(lane, first)
            expected = 0
        fresh = record.reports[max(expected - record.sequence, 0) :]
        self._expected[lane] = (record.plan, max(expected, record.sequence + len(record.reports)))
        self._through[lane] = FOREVER if record.end else max(self._through[lane], record.through)
        self._waiting += [(lane, report) for report in fresh]
        return alarms

    def _decide(self, before: int) -> list[Alarm]:
        def order(entry: tuple[str, Report]) -> tuple[int, str, str]:
            return entry[1].time, entry[1].detector, entry[1].cause

        due = [entry for entry in self._waiting if entry[1].time < before]
        self._waiting = [entry for entry in self._waiting if entry[1].time >= before]
        due.sort(key=lambda entry: (order(entry), entry[0]))
        return [
            alarm
            for (_, detector, cause), together in itertools.groupby(due, order)
            for alarm in self._episodes(detector, cause).judge(dict(together))
        ]

    def _episodes(self, detector: str, cause: str) -> Episodes:
        if (detector, cause) not in self._causes:
            threshold = self._thresholds.get(detector, FOREVER) if cause == SUM else 1.0
            self._causes[detector, cause] = Episodes(self._context, threshold)
        return self._causes[detector, cause]

    def _withdraw(self, lane: str, time: int) -> list[Alarm]:
        del self._expected[lane]
        return [
            alarm
            for episodes in self._causes.values()
            if (last := episodes.level_of(lane)) and last.level
            for alarm in episodes.judge({lane: replace(last, time=max(time, last.time), level=0.0)})
        ]

    def snapshot(self) -> State:
        return {
            "through": dict(self._through),
            "expected": dict(self._expected),
            "waiting": [(lane, asdict(report)) for lane, report in self._waiting],
            "causes": [(*key, episodes.snapshot()) for key, episodes in self._causes.items()],
            "events": self._events.snapshot(),
        }

    def restore(self, state: State) -> None:
        self._through.update({lane: state["through"].get(lane, NEVER) for lane in self._lanes})
        self._expected = {lane: (plan, at) for lane, (plan, at) in state["expected"].items()}
        self._waiting = [(lane, Report.from_dict(report)) for lane, report in state["waiting"]]
        self._events.restore(state["events"])
        for detector, cause, saved in state["causes"]:
            self._episodes(detector, cause).restore(saved)
