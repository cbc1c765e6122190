"""Tying together the episodes that one outage raises in several detectors or areas."""

from dataclasses import asdict, dataclass, replace

from gridsentry.detect.base import OUTAGE, SUM
from gridsentry.detect.registry import WATCHERS
from gridsentry.stages.alarm import CLEARED, RAISED, Alarm
from gridsentry.state import State

_CLEARED_KEPT = 32


@dataclass
class _Member:
    """An episode that belongs to an event, with the alarm that raised it."""

    alarm: Alarm
    is_open: bool = True


def _may_follow_outage(alarm: Alarm) -> bool:
    """True for alarms that an outage can cause, until the model has the new topology."""
    return alarm.cause == SUM or alarm.detector in WATCHERS


class Events:
    """Gives the episodes that one outage raised the same `event`: the id of the first of them.

    This is only a label, and never holds an alarm back.

    slack: how far apart two detectors may put one onset.
    horizon: how long after an outage the grid-wide sum may take to alarm.
    """

    def __init__(self, slack: int, horizon: int) -> None:
        self._slack, self._horizon = slack, horizon
        self._members: dict[str, _Member] = {}

    def tie(self, alarm: Alarm) -> Alarm:
        """Return the alarm with its `event` filled in."""
        if alarm.state == RAISED and (alarm.kind == OUTAGE or _may_follow_outage(alarm)):
            kin = (m.alarm.event for m in self._members.values() if self._is_kin(m, alarm))
            self._members[alarm.episode] = _Member(replace(alarm, event=next(kin, alarm.episode)))
        member = self._members.get(alarm.episode)
        if member and alarm.state == CLEARED:
            member.is_open = False
            cleared = [episode for episode, each in self._members.items() if not each.is_open]
            for episode in cleared[:-_CLEARED_KEPT]:
                del self._members[episode]
        return replace(alarm, event=member.alarm.event if member else alarm.episode)

    def _is_kin(self, member: _Member, new: Alarm) -> bool:
        old = member.alarm
        if old.kind == new.kind == OUTAGE:
            apart = abs(old.onset - new.onset)
            if old.detector == new.detector:
                shared = {s.id for s in old.suspects} & {s.id for s in new.suspects}
                same_split = old.detector == "topology" and member.is_open and bool(shared)
                return apart <= self._slack // 4 or same_split
            same_line = any(old.cause == f"line {suspect.id}" for suspect in new.suspects)
            return apart <= self._slack or (same_line and member.is_open)
        outage, total = (old, new) if old.kind == OUTAGE else (new, old)
        # The sum's onset can be early, by the noise that it gathered before the outage.
        return (
            outage.kind == OUTAGE
            and total.onset - self._slack <= outage.onset <= total.time + self._slack
            and total.time <= outage.onset + self._horizon
        )

    def snapshot(self) -> State:
        return {"members": [asdict(member) for member in self._members.values()]}

    def restore(self, state: State) -> None:
        members = (_Member(Alarm.from_dict(m["alarm"]), m["is_open"]) for m in state["members"])
        self._members = {member.alarm.episode: member for member in members}
