"""Which of a table's columns hold the time, and whether it is wide or long."""

import re
from dataclasses import dataclass
from functools import partial

import pandas as pd

from gridsentry.formats.recordings.tabular import headings
from gridsentry.formats.recordings.tabular.cells import Cells
from gridsentry.formats.recordings.tabular.dates import is_date
from gridsentry.formats.text.tables import column_key

_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?( ?(Z|[A-Z]{3,4}|[-+][\d:]+))?")
_PERIODS = (24, 48, 96, 288, 1440)


@dataclass(frozen=True)
class Layout:
    """What each of a table's columns is for.

    Columns by position. `time` has one, or a date and a time of day, or year, month and so on.

    A long table has `name` and `value`. With `day_rows`, a row is a day and a column a period.
    """

    time: tuple[int, ...]
    name: int | None = None
    value: int | None = None
    unit: int | None = None
    quality: int | None = None
    milliseconds: int | None = None
    day_rows: bool = False
    periods_a_day: int | None = None

    def others(self, width: int) -> list[int]:
        taken = {*self.time, self.name, self.value, self.unit, self.quality, self.milliseconds}
        return [column for column in range(width) if column not in taken]


def find_layout(cells: Cells) -> Layout:
    keys, sample = [column_key(heading) for heading in cells.header], cells.frame.head(20)

    first_of = partial(headings.first_of, header=cells.header)
    time, milliseconds = _time_columns(keys, sample), first_of(("ms", "milliseconds", "msec"))
    periods = None
    if len(time) > 2 and "period" in keys:
        latest = pd.to_numeric(cells.frame[keys.index("period")], errors="coerce").max()
        periods = next((each for each in _PERIODS if each >= latest), _PERIODS[-1])
    rest = [column for column in range(len(keys)) if column not in time]
    name: int | None
    value: int | None
    name, value = headings.name_and_value(cells.header) or (None, None)
    if not cells.has_header and len(rest) == 2:
        worded = [c for c in rest if not sample[c].astype(str).str.match(r"[-+.\d]").any()]
        name, value = (worded[0], sum(rest) - worded[0]) if len(worded) == 1 else (None, None)
    if name is not None and value is not None:
        return Layout(
            time,
            name,
            value,
            first_of(("unit", "units", "uom")),
            first_of(("quality", "status")),
            milliseconds,
            periods_a_day=periods,
        )
    numbered = [keys[column] for column in rest] == [str(n + 1) for n in range(len(rest))]
    return Layout(
        time,
        milliseconds=milliseconds,
        day_rows=len(time) == 3 and numbered and len(rest) in _PERIODS,
        periods_a_day=periods,
    )


def _time_columns(keys: list[str], sample: pd.DataFrame) -> tuple[int, ...]:
    if {"year", "month", "day"} <= set(keys):
        parts = ("year", "month", "day", "period", "hour", "minute", "second")
        return tuple(keys.index(part) for part in parts if part in keys)
    named = [column for column, key in enumerate(keys) if headings.is_time_name(key)]
    worded = [column for column, kind in enumerate(sample.dtypes) if kind.kind not in "fb"]
    texts = {c: [str(cell).strip() for cell in sample[c].dropna()] for c in [*named, *worded[:50]]}
    clocks = [c for c, cells in texts.items() if cells and _CLOCK.fullmatch(cells[0])]
    dates = [c for c, cells in texts.items() if cells and is_date(cells[0])]
    # With a whole stamp and a date too, the stamp is the one that changes.
    best = sorted(dates or named, key=lambda column: -len(set(texts[column])))
    if (
        best
        and clocks
        and best[0] != clocks[0]
        and not re.search(r"[1-9]\d?:|:\d?[1-9]", "".join(texts[best[0]]))
    ):
        return best[0], clocks[0]
    return (best[0] if best else 0,)


def time_column(cells: Cells, layout: Layout) -> pd.Series:
    """The layout's time columns as one."""
    frame, first = cells.frame, cells.frame[layout.time[0]]
    if len(layout.time) == 1:
        return first
    if len(layout.time) == 2:
        date = first.astype(str).str.strip().str.replace(r"[ T]0?0:00(:00)?$", "", regex=True)
        return date + " " + frame[layout.time[1]].astype(str)
    parts = {
        column_key(cells.header[c]): pd.to_numeric(frame[c], errors="coerce") for c in layout.time
    }
    period = parts.pop("period", None)
    moments = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    if period is None or layout.periods_a_day is None:
        return moments
    return moments + pd.to_timedelta((period - 1) * (86_400 // layout.periods_a_day), unit="s")
