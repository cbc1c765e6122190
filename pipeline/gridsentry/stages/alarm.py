"""The alarm record, and its wording."""

from collections.abc import Container, Sequence
from dataclasses import asdict, dataclass
from typing import Any
from urllib.parse import quote

from gridsentry.detect.base import Suspect, since
from gridsentry.times import format_time

RAISED, UPDATED, CLEARED = "raised", "updated", "cleared"


@dataclass(frozen=True)
class Alarm:
    """One change in an episode: it was raised, its suspects were updated, or it cleared.

    A repeat after a crash has the same id and content. Suspects come likeliest first. Episodes that
    one outage raised share an `event`; any other episode is an event of its own.
    """

    id: str
    episode: str
    state: str
    kind: str
    detector: str
    severity: str
    time: int
    onset: int
    areas: tuple[str, ...]
    suspects: tuple[Suspect, ...]
    summary: str
    site: str
    cause: str
    score: float
    threshold: float
    event: str = ""

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Alarm":
        suspects = tuple(Suspect(**suspect) for suspect in fields["suspects"])
        return cls(**{**fields, "areas": tuple(fields["areas"]), "suspects": suspects})

    def cloud_event(self) -> dict[str, str]:
        """The attributes that CloudEvents requires, the same on Kafka and in a webhook."""
        return {
            "specversion": "1.0",
            "id": self.id,
            "source": f"/gridsentry/{quote(self.site, safe='')}",
            "type": f"gridsentry.alarm.{self.state}",
        }

    def to_json(self) -> dict[str, Any]:
        """With times in ISO 8601, and figures to six digits."""
        return _plain({**asdict(self), "suspects": [_plain(asdict(s)) for s in self.suspects]})


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    def plain(name: str, value: Any) -> Any:
        if name in ("time", "onset"):
            return format_time(value)
        if isinstance(value, float):
            return float(f"{value:.6g}")
        return list(value) if isinstance(value, tuple) else value

    return {name: plain(name, value) for name, value in fields.items()}


def describe(suspects: Sequence[Suspect], now: int, devices: Container[str]) -> str:
    """An alarm's summary: what the likeliest suspect has done, and since when."""
    if not suspects:
        return "The readings disagree with each other, and no one meter explains it"
    first, others = suspects[0], len(suspects) - 1
    if first.offset is None or first.spread is None:
        what = "has disagreed with the other meters"
    elif first.id in devices:
        shift = f"{_rough(first.offset)} {first.unit}"
        what = f"has had all its angles shifted by about {shift}, as by a wrong clock,"
    elif first.spread > 2 * abs(first.offset):
        what = f"has read erratically, by about ±{_rough(first.spread)} {first.unit},"
    else:
        side = "high" if first.offset > 0 else "low"
        what = f"has read about {_rough(abs(first.offset))} {first.unit} too {side}"
    more = f"; {others} more {'meters are' if others > 1 else 'meter is'} suspect" if others else ""
    return f"{first.id} {what} since {since(first.onset, now)}{more}"


def _rough(size: float) -> str:
    return f"{float(f'{size:.2g}'):g}"
