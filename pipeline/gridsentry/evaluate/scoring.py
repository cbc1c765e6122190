"""Matching alarms to the attacks that caused them."""

from collections.abc import Sequence
from dataclasses import dataclass

from gridsentry.detect.base import DATA_QUALITY, OUTAGE
from gridsentry.simulate.simulation import Truth
from gridsentry.stages.alarm import CLEARED, RAISED, Alarm


@dataclass(frozen=True)
class Outcome:
    """How one attack was answered. `alarm` is the first that answered the attack, if any did."""

    truth: Truth
    alarm: Alarm | None

    @property
    def named_rightly(self) -> bool:
        suspects = self.alarm.suspects if self.alarm else ()
        return bool(suspects) and suspects[0].id in (*self.truth.meters, *self.truth.devices)


def score(
    truths: Sequence[Truth], alarms: Sequence[Alarm], grace: float
) -> tuple[list[Outcome], list[Alarm]]:
    """Each attack's outcome, and the episodes raised by no attack, or over `grace` after one.

    An outage is answered by an alarm of its own kind. Other episodes of that event are not false.
    """

    def answers(alarm: Alarm, truth: Truth) -> bool:
        if alarm.state == CLEARED or not truth.start <= alarm.time <= truth.end + grace:
            return False
        if (alarm.kind == DATA_QUALITY) != (truth.kind == "silenced"):
            return False
        if truth.kind == OUTAGE and alarm.kind != OUTAGE:
            return False
        attacked = {*truth.meters, *truth.devices}
        return alarm.state == RAISED or any(suspect.id in attacked for suspect in alarm.suspects)

    outcomes = [Outcome(t, next((a for a in alarms if answers(a, t)), None)) for t in truths]
    raised = [alarm for alarm in alarms if alarm.state == RAISED and alarm.kind != DATA_QUALITY]
    unasked = [alarm for alarm in raised if not any(answers(alarm, t) for t in truths)]
    events = {o.alarm.event for o in outcomes if o.alarm and o.truth.kind == OUTAGE}
    return outcomes, [alarm for alarm in unasked if alarm.event not in events]
