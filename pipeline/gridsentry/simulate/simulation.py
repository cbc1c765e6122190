"""What every kind of scenario states, and what playing one gives."""

import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError

from gridsentry.arrays import Ints
from gridsentry.errors import InputError, some_of
from gridsentry.formats.cases.case import Case
from gridsentry.formats.recordings.recording import Recording
from gridsentry.grid.meters import Meter
from gridsentry.options import Options, PositiveDuration, reason_for
from gridsentry.site.folder import Site, first_settings, write_site
from gridsentry.site.settings import Name, Settings
from gridsentry.times import format_time

_FILES = ("site", "history.csv.gz", "attacked.csv.gz", "truth.json")


class BaseScenario(Options):
    """The keys that every family of scenario has.

    `history` is the clean time before `start`. `site` holds settings for `site.toml`.
    """

    family: str = "grid"
    name: Name | None = None
    description: str = ""
    seed: int = Field(default=1, ge=0)
    start: datetime = datetime(2024, 6, 3, 9, tzinfo=UTC)
    history: PositiveDuration
    duration: PositiveDuration
    site: dict[str, Any] = Field(default={})

    def site_for(self, case: Case, meters: list[Meter]) -> Site:
        chosen = {**first_settings(self.name or "simulated", case, meters), **self.site}
        try:
            return Site(Path(), Settings.model_validate(chosen), case.network, meters)
        except ValidationError as error:
            fault = error.errors()[0]
            name = ".".join(map(str, ["site", *fault["loc"]]))
            raise InputError(f"The scenario's {name}: {reason_for(fault)}.") from None


@dataclass(frozen=True)
class Truth:
    """What one attack really did, for scoring alarms against.

    `start` and `end` are the times of the first and last readings that were touched.
    """

    kind: str
    start: int
    end: int
    meters: list[str]
    devices: list[str]

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "start": format_time(self.start), "end": format_time(self.end)}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A played scenario: a site, its clean history, an attacked recording, and the truth.

    `pace` is the slowest device's interval, and `delays` how late each record is delivered.

    Both are in microseconds, and `delays` is (attacked times, devices).
    """

    scenario: BaseScenario
    case: Case
    site: Site
    history: Recording
    attacked: Recording
    truth: list[Truth]
    pace: float
    delays: Ints | None

    def starting_at(self, time: int) -> Self:
        """Moved to about that time, by whole scans, so that a fit of the history still holds."""
        shift = round((time - int(self.attacked.times[0])) // self.pace * self.pace)
        return replace(
            self,
            attacked=Recording(self.attacked.times + shift, self.attacked.values),
            truth=[replace(t, start=t.start + shift, end=t.end + shift) for t in self.truth],
        )

    def write(self, folder: Path) -> None:
        if taken := [name for name in _FILES if (folder / name).exists()]:
            raise InputError(f"{folder}: it already holds {some_of(taken)}. Choose another folder.")
        site, history, attacked, truth = (folder / name for name in _FILES)
        settings = first_settings(self.site.settings.name, self.case, self.site.meters)
        write_site(site, self.case, self.site.meters, {**settings, **self.scenario.site})
        self.history.write_csv(history, self.site.ids)
        self.attacked.write_csv(attacked, self.site.ids)
        truth.write_text(json.dumps([attack.to_json() for attack in self.truth], indent=1) + "\n")
