"""One area's residual detection: a shared projection, and a level trigger on each statistic."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gridsentry.arrays import Floats, Ints, Mask, any_of, columns_of
from gridsentry.detect.base import SUM, Findings, Report
from gridsentry.detect.residual.estimate.source import Agreement, Residuals
from gridsentry.detect.residual.identify.recent import WINDOW
from gridsentry.detect.residual.identify.suspects import Suspects
from gridsentry.detect.residual.identify.traces import Tracer
from gridsentry.detect.residual.notices import Notices
from gridsentry.detect.residual.statistics.signed import Signed
from gridsentry.detect.residual.statistics.statistic import Statistic, StatisticSettings
from gridsentry.detect.residual.watchers.watcher import Watcher
from gridsentry.detect.trigger import CEILING_SHARE, LevelTrigger
from gridsentry.state import State

# While the level is high and steady, look for other suspects this often.
_RECHECK_SCANS = 4


@dataclass(frozen=True)
class Rule:
    """A statistic, and the sum of levels at which it alarms."""

    statistic: type[Statistic]
    settings: StatisticSettings
    threshold: float


@dataclass
class _Channel:
    """A running statistic, its level trigger, and the suspects that it last `named`.

    `statistic` is None for `signed`, which `Suspects` already runs.
    """

    name: str
    statistic: Statistic | None
    trigger: LevelTrigger
    threshold: float
    named: list[str] = field(default_factory=list)


class ResidualDetector:
    """Estimates an area's state once a scan, and runs every statistic and watcher on the result.

    `signed` runs even when it is off, since its evidence names the suspects for every statistic.
    """

    def __init__(
        self, suspects: Suspects, rules: Mapping[str, Rule], watchers: Mapping[str, Watcher]
    ) -> None:
        self._suspects, self._watchers = suspects, watchers
        self._notices = Notices(suspects.area)
        self._scored = np.flatnonzero(suspects.area.scored)
        thresholds = {name: rule.threshold for name, rule in rules.items()}
        self._tracer = Tracer(suspects.area, suspects.recent, thresholds)
        self._scans = 0
        self._channels = []
        for name, rule in rules.items():
            scope = replace(suspects.scope, ceiling=CEILING_SHARE * rule.threshold)
            statistic = None if rule.statistic is Signed else rule.statistic(rule.settings, scope)
            trigger = rule.settings.trigger(rule.threshold)
            self._channels.append(_Channel(name, statistic, trigger, rule.threshold))

    @property
    def in_estimate(self) -> Mask:
        """The meters whose readings the next scan's estimate should use, as a copy."""
        return self._suspects.in_estimate.copy()

    def update(self, times: Ints, values: Floats, agreed: Agreement | None = None) -> Findings:
        """`agreed` has these scans' states under ADMM. Otherwise the area estimates them itself."""
        found, parts, start = Findings(), [], 0
        while start < len(times):
            # A review feeds back into the estimate, so it happens at fixed scan counts.
            rows = slice(start, start + WINDOW - self._scans % WINDOW)
            residuals, signed = self._suspects.follow(
                times[rows], values[rows], agreed and agreed[rows]
            )
            self._judge(times[start : start + len(signed)], residuals, signed, found)
            parts.append(columns_of(residuals.estimates.residual, self._scored))
            start += len(signed)
        found.residuals = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return found

    def _judge(self, times: Ints, residuals: Residuals, signed: Floats, found: Findings) -> None:
        """Run everything on these scans' residuals, and add the reports and traces to `found`."""
        counted = self._suspects.counted
        inputs = (residuals.white, residuals.estimates.reach, counted)
        found.reports += residuals.reports + self._notices.update(times, residuals.estimates)
        for watcher in self._watchers.values():
            found.reports += watcher.update(times, residuals)
        reports, base, trusted = [], self._scans, self._suspects.trusted
        for channel in self._channels:
            statistic = channel.statistic.update(*inputs) if channel.statistic else signed
            reports += self._report(channel, times, statistic)
        self._scans += len(times)
        if self._scans % WINDOW == 0:
            # The review trusts meters again, but only from the next scan on.
            trusted = trusted.copy()
            first = self._channels[0].name if self._channels else None
            reports += self._suspects.review(len(times) - 1, int(times[-1]), first)
            if (counted & ~self._suspects.counted).any():
                # What a meter set aside has added must not keep the grid's alarm open.
                self._reset_statistics()
        found.reports += reports
        found.traces += self._tracer.update(base, times, reports, trusted)

    def _report(self, channel: _Channel, times: Ints, statistic: Floats) -> list[Report]:
        """A report for each scan at which the level steps, or the suspects change."""
        before = channel.trigger.level
        levels = channel.trigger.update(statistic)
        if before == 0 and not any_of(levels):
            return []
        reports = []
        for scan, level in enumerate(levels.tolist()):
            stepped, before = level != before, level
            due = (self._scans + scan) % _RECHECK_SCANS == 0 and level >= channel.threshold / 2
            if not (stepped or due):
                continue
            suspects = self._suspects.named(scan) if level else ()
            named = sorted(suspect.id for suspect in suspects)
            if stepped or named != channel.named:
                channel.named = named
                reports.append(Report(channel.name, SUM, int(times[scan]), level, suspects))
        return reports

    def _reset_statistics(self) -> None:
        for channel in self._channels:
            if channel.statistic:
                channel.statistic.reset()

    def stand_down(self, time: int) -> list[Report]:
        reports = [Report(c.name, SUM, time, 0.0) for c in self._channels if c.trigger.level]
        for watcher in self._watchers.values():
            reports += watcher.stand_down(time)
        self._suspects.forget()
        self._tracer.stand_down()
        self._reset_statistics()
        for channel in self._channels:
            channel.trigger.steps_up, channel.named = 0, []
        return reports

    def snapshot(self) -> State:
        return {
            "scans": self._scans,
            "suspects": self._suspects.snapshot(),
            "notices": self._notices.snapshot(),
            "traces": self._tracer.snapshot(),
            **{name: watcher.snapshot() for name, watcher in self._watchers.items()},
            "channels": {
                channel.name: {
                    "statistic": channel.statistic and channel.statistic.snapshot(),
                    "steps_up": channel.trigger.steps_up,
                    "named": list(channel.named),
                }
                for channel in self._channels
            },
        }

    def restore(self, state: State) -> None:
        self._scans = state["scans"]
        self._suspects.restore(state["suspects"])
        self._notices.restore(state["notices"])
        self._tracer.restore(state["traces"])
        for name, watcher in self._watchers.items():
            watcher.restore(state[name])
        for channel in self._channels:
            saved = state["channels"][channel.name]
            if channel.statistic:
                channel.statistic.restore(saved["statistic"])
            channel.trigger.steps_up, channel.named = saved["steps_up"], list(saved["named"])
