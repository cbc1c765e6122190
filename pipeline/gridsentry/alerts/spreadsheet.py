"""Alarms as CSV, a row each."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

from gridsentry.errors import printable
from gridsentry.formats.outputs import replace_file
from gridsentry.formats.text.tables import guarded
from gridsentry.stages.alarm import Alarm

_COLUMNS = (
    *("time", "state", "severity", "kind", "detector", "areas", "summary", "onset"),
    *("suspect", "offset", "unit", "suspects", "score", "threshold"),
    *("cause", "site", "episode", "event", "id"),
)


class Spreadsheet:
    """Collects alarms as they pass, and saves them as CSV. With no path, it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._text = path, io.StringIO()
        self._rows = csv.writer(self._text)
        self._rows.writerow(_COLUMNS)

    def noting(self, alarms: Iterable[Alarm]) -> Iterator[Alarm]:
        for alarm in alarms:
            if self._path:
                self._rows.writerow(_row(alarm))
            yield alarm

    def save(self) -> None:
        if self._path:
            # Without the byte order mark, Excel reads the machine's own code page.
            replace_file(self._path, self._text.getvalue().encode("utf-8-sig"))


def _row(alarm: Alarm) -> list[object]:
    fields = alarm.to_json()
    likeliest = fields["suspects"][0] if alarm.suspects else {}
    fields |= {
        "areas": "; ".join(alarm.areas),
        "suspect": likeliest.get("id"),
        "offset": likeliest.get("offset"),
        "unit": likeliest.get("unit"),
        "suspects": "; ".join(suspect.id for suspect in alarm.suspects),
    }
    return [_cell(fields[column]) for column in _COLUMNS]


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    # Where the decimal mark is a comma, Excel starts a new cell at each semicolon.
    return ";".join(map(guarded, printable(value).split(";")))
