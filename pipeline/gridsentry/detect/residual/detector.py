"""One area's residual detection: a shared projection, and a level trigger on each statistic."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.detect.base import STRONG, SUM, Findings, Report
from gridsentry.detect.residual.aside import SetAside
from gridsentry.detect.residual.notices import Notices
from gridsentry.detect.residual.signed import Signed, SignedSettings
from gridsentry.detect.residual.source import AreaModel, ResidualSource
from gridsentry.detect.residual.statistic import Scope, Statistic, StatisticSettings
from gridsentry.detect.residual.suspects import WINDOW, Evidence, SuspectFinder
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
    name: str
    statistic: Statistic
    trigger: LevelTrigger
    threshold: float
    named: list[str] = field(default_factory=list)


class ResidualDetector:
    """`signed` always runs, since its evidence names the suspects for every statistic."""

    def __init__(
        self,
        area: AreaModel,
        rules: Mapping[str, Rule],
        naming: SignedSettings,
        grid_meters: int,
        set_aside_after: float,
    ) -> None:
        self._source = ResidualSource(area)
        self._signed = Signed(naming, Scope(len(area.meters), grid_meters))
        self._finder = SuspectFinder(self._source, naming.limit)
        self._aside = SetAside(self._source, self._finder, next(iter(rules)), set_aside_after)
        self._notices = Notices(area)
        self._scans = 0
        self._channels = []
        for name, rule in rules.items():
            scope = Scope(len(area.meters), grid_meters, CEILING_SHARE * rule.threshold)
            shared = rule.statistic is Signed
            statistic = self._signed if shared else rule.statistic(rule.settings, scope)
            trigger = rule.settings.trigger(rule.threshold)
            self._channels.append(_Channel(name, statistic, trigger, rule.threshold))

    def update(self, times: Ints, values: Floats) -> Findings:
        reports, residuals, start = [], [], 0
        while start < len(times):
            # Setting aside feeds back into the estimate, so it happens at fixed scan counts.
            end = start + WINDOW - self._scans % WINDOW
            found, residual = self._run(times[start:end], values[start:end])
            reports += found
            residuals.append(residual)
            start = end
        return Findings(reports, np.concatenate(residuals))

    def _run(self, times: Ints, values: Floats) -> tuple[list[Report], Floats]:
        residuals = self._source.update(values)
        self._finder.remember(times, residuals)
        counted = self._source.area.scored & self._source.trusted
        inputs = (residuals.white, residuals.estimates.reach, counted)
        signed = self._signed.update(*inputs, times)
        reports = self._notices.update(times, residuals.estimates)
        for channel in self._channels:
            own = channel.statistic
            reports += self._report(
                channel, times, signed if own is self._signed else own.update(*inputs)
            )
        self._scans += len(times)
        if self._scans % WINDOW == 0:
            reports += self._review(len(times) - 1, int(times[-1]))
        return reports, residuals.estimates.residual

    def _evidence(self, scan: int) -> Evidence:
        signed = self._signed
        return Evidence(signed.evidence[scan] - signed.floor, signed.onset[scan])

    def _report(self, channel: _Channel, times: Ints, statistic: Floats) -> list[Report]:
        before = channel.trigger.level
        levels = channel.trigger.update(statistic)
        if before == 0 and not levels.any():
            return []
        stepped = levels != np.concatenate([[before], levels[:-1]])
        due = (self._scans + np.arange(len(levels))) % _RECHECK_SCANS == 0
        reports = []
        for scan in np.flatnonzero(stepped | (due & (levels >= channel.threshold / 2))).tolist():
            level = float(levels[scan])
            found = {}
            if level:
                found = self._finder.find(scan, self._evidence(scan), self._source.trusted)
            named = sorted(suspect.id for suspect in found.values())
            if stepped[scan] or named != channel.named:
                channel.named = named
                time = int(times[scan])
                reports.append(Report(channel.name, SUM, time, level, tuple(found.values())))
        return reports

    def _review(self, scan: int, time: int) -> list[Report]:
        evidence, trusted_before = self._evidence(scan), self._source.trusted.copy()
        reports = self._aside.review(scan, time, evidence)
        if (trusted_before & ~self._source.trusted).any():
            # What the meter lent its neighbours must not keep the grid's alarm open.
            others = self._finder.find(scan, evidence, trusted_before)
            keep = [meter for meter, suspect in others.items() if suspect.score >= STRONG]
            self._signed.forget(~np.isin(np.arange(len(trusted_before)), keep))
            for channel in self._channels:
                if channel.statistic is not self._signed:
                    channel.statistic.reset()
        return reports

    def stand_down(self, time: int) -> list[Report]:
        reports = [Report(c.name, SUM, time, 0.0) for c in self._channels if c.trigger.level]
        self._signed.reset()
        for channel in self._channels:
            channel.statistic.reset()
            channel.trigger.steps_up, channel.named = 0, []
        return reports

    def snapshot(self) -> State:
        return {
            "scans": self._scans,
            "source": self._source.snapshot(),
            "signed": self._signed.snapshot(),
            "finder": self._finder.snapshot(),
            "notices": self._notices.snapshot(),
            "channels": {
                channel.name: {
                    "statistic": channel.statistic.snapshot(),
                    "steps_up": channel.trigger.steps_up,
                    "named": list(channel.named),
                }
                for channel in self._channels
            },
        }

    def restore(self, state: State) -> None:
        self._scans = state["scans"]
        self._source.restore(state["source"])
        self._signed.restore(state["signed"])
        self._finder.restore(state["finder"])
        self._notices.restore(state["notices"])
        for channel in self._channels:
            saved = state["channels"][channel.name]
            channel.statistic.restore(saved["statistic"])
            channel.trigger.steps_up, channel.named = saved["steps_up"], list(saved["named"])
