"""The open episodes, the latest past ones, and the operators' notes on them."""

from collections import OrderedDict
from dataclasses import dataclass, field

from gridsentry.stages.alarm import CLEARED, Alarm
from gridsentry.stages.records import Acknowledgement

PAST_KEPT = 500
_OPEN_KEPT = 20_000
_TURNS_KEPT = 50
_NOTES_KEPT = 50
_NOTED_EPISODES_KEPT = 5000


@dataclass
class Episode:
    """An episode's alarms, which are its `turns`: raised, updated and cleared.

    `written` is when Kafka got the first and the last of them.
    """

    written: tuple[int, int]
    turns: list[Alarm] = field(default_factory=list)

    @property
    def latest(self) -> Alarm:
        return self.turns[-1]


class Ledger:
    """Keeps the episodes and the operators' notes. `version` rises with every change."""

    def __init__(self) -> None:
        self.open = OrderedDict[str, Episode]()
        self.past = OrderedDict[str, Episode]()
        self.version = 0
        # Apart from the episodes, since a note may be read before its alarm.
        self._notes = OrderedDict[str, list[Acknowledgement]]()

    def find(self, name: str) -> Episode | None:
        return self.open.get(name) or self.past.get(name)

    def notes_on(self, name: str) -> list[Acknowledgement]:
        return self._notes.get(name, [])

    def take_alarm(self, alarm: Alarm, written: int) -> None:
        if alarm.episode in self.past:
            return
        episode = self.open.setdefault(alarm.episode, Episode((written, written)))
        if any(turn.id == alarm.id for turn in episode.turns):
            return
        episode.turns.append(alarm)
        del episode.turns[1 : 1 - _TURNS_KEPT]
        episode.written = (episode.written[0], written)
        if alarm.state == CLEARED:
            self.past[alarm.episode] = self.open.pop(alarm.episode)
        for episodes, most in ((self.past, PAST_KEPT), (self.open, _OPEN_KEPT)):
            if len(episodes) > most:
                self._notes.pop(episodes.popitem(last=False)[0], None)
        self.version += 1

    def take_note(self, note: Acknowledgement) -> None:
        notes = self._notes.setdefault(note.episode, [])
        if note in notes:
            return
        notes[:] = [*notes, note][-_NOTES_KEPT:]
        if len(self._notes) > _NOTED_EPISODES_KEPT:
            unknown = (name for name in self._notes if not self.find(name))
            self._notes.pop(next(unknown, ""), None)
        self.version += 1
