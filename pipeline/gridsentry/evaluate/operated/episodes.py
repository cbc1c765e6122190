"""The episodes of clean days, and which of them are false alarms."""

from collections.abc import Sequence
from dataclasses import dataclass

from gridsentry.detect.base import DATA_QUALITY
from gridsentry.stages.alarm import CLEARED, RAISED, Alarm
from gridsentry.times import NEVER

FALSE_ALARM, NOTICE, STALE_FIT = "false alarm", "notice", "stale fit"


@dataclass(frozen=True)
class Episode:
    """An episode on a clean day.

    `alarm` raised it. `end` is when it cleared or, if it was still open, when counting ended.
    """

    alarm: Alarm
    end: int

    @property
    def counted_as(self) -> str:
        """Every episode is a false alarm, but for an `info` and the stale-fit warning."""
        if self.alarm.severity == "info":
            return NOTICE
        if self.alarm.kind == DATA_QUALITY and "stale" in self.alarm.cause:
            return STALE_FIT
        return FALSE_ALARM


def episodes_in(alarms: Sequence[Alarm], end: int) -> list[Episode]:
    """Those raised before `end`, in order."""
    cleared = {alarm.episode: alarm.time for alarm in alarms if alarm.state == CLEARED}
    raised = [alarm for alarm in alarms if alarm.state == RAISED and alarm.time < end]
    return [Episode(alarm, min(cleared.get(alarm.episode, end), end)) for alarm in raised]


def time_open(episodes: Sequence[Episode]) -> int:
    """How long at least one of them was open."""
    total, reached = 0, NEVER
    for episode in sorted(episodes, key=lambda each: each.alarm.time):
        total += max(episode.end - max(episode.alarm.time, reached), 0)
        reached = max(reached, episode.end)
    return total
