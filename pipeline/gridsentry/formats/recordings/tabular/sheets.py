"""From a table's cells to sheets of readings."""

from collections.abc import Callable, Iterator
from pathlib import PurePath

import numpy as np
import pandas as pd

from gridsentry.arrays import Ints
from gridsentry.errors import InputError
from gridsentry.formats.recordings.naming import Naming
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.sheet import Sheet
from gridsentry.formats.recordings.tabular.cells import Cells, cells_of_frame, read_cells
from gridsentry.formats.recordings.tabular.dates import UnknownOrderError, order_shown
from gridsentry.formats.recordings.tabular.headings import first_of, is_time_name
from gridsentry.formats.recordings.tabular.layout import Layout, find_layout, time_column
from gridsentry.formats.recordings.tabular.numbers import BAD, numbers
from gridsentry.formats.recordings.tabular.stamps import Stamps
from gridsentry.formats.text.packing import Member
from gridsentry.formats.text.tables import tidy
from gridsentry.times import DAY, NEVER

_MOST_FOOTER_LINES = 12
_BAD_QUALITY = r"bad|invalid|fail|questionable|suspect|uncertain|stale|error"


def table_sheets(
    source: Member | pd.DataFrame, naming: Naming | None, options: ReadOptions, tally: Tally
) -> Iterator[Sheet]:
    """With a `naming`, columns that match no meter are named in the sheets, and left empty."""
    label = source.label if isinstance(source, Member) else "The DataFrame"

    def is_header(cells: list[str]) -> bool:
        known = (
            is_time_name(c) or c.lower() == "year" or bool(naming and naming.knows(c))
            for c in cells
        )
        return (
            sum(map(bool, cells)) > 1
            and any(known)
            and not (cells[-1][:1].isdigit() and cells[0][:1].isdigit())
        )

    def batches(count: Tally) -> Iterator[Cells]:
        if isinstance(source, Member):
            return read_cells(source, is_header, options, count)
        timed = isinstance(source.index, pd.DatetimeIndex) or is_time_name(str(source.index.name))
        frame = source.reset_index(names="time") if timed else source.reset_index(drop=True)
        return iter([cells_of_frame(frame, f"{label}, row", options.decimal)])

    reader = _Reader(label, naming, options, tally)
    for cells in batches(tally):
        if cells.frame.empty:
            continue
        try:
            sheet = reader.sheet(cells)
        except UnknownOrderError as ambiguity:
            order = _date_order(batches(Tally()), label, str(ambiguity))
            reader.stamps = Stamps(label, options.model_copy(update={"date_order": order}), tally)
            sheet = reader.sheet(cells)
        if len(sheet.times):
            yield sheet
    reader.finish()


def _date_order(batches: Iterator[Cells], label: str, example: str) -> str:
    """Look through the whole file for a date that can be read only one way."""
    for cells in batches:
        dates = time_column(cells, find_layout(cells)).astype(str).str.strip().str.split().str[0]
        if order := next(
            filter(None, map(order_shown, dates.dropna().str.rstrip(",").unique())), None
        ):
            return order
    raise InputError(
        f"{label}: in dates like {example!r}, either number could be the month."
        " Give --date-order dmy or --date-order mdy."
    )


class _Reader:
    """Turns one table's batches of cells into sheets, once its layout is known."""

    def __init__(
        self, label: str, naming: Naming | None, options: ReadOptions, tally: Tally
    ) -> None:
        self._label, self._tally = label, tally
        self._wanted: Callable[[str], bool] = naming.knows if naming else bool
        self._lenient = naming is None
        self.stamps = Stamps(label, options, tally)
        self._layouts: dict[tuple[str, ...], Layout] = {}
        # The latest rows with no time: a footer if the file ends here, or else a fault.
        self._timeless: list[tuple[str, str]] = []
        self._rows = 0

    def sheet(self, cells: Cells) -> Sheet:
        if (key := tuple(cells.header)) not in self._layouts:
            self._layouts = {key: find_layout(cells)}
            self._note_periods(cells, self._layouts[key].periods_a_day)
        layout = self._layouts[key]
        column, series = (
            time_column(cells, layout),
            None if layout.name is None else cells.frame[layout.name],
        )
        heading = " ".join(row[layout.time[0]] for row in (cells.header, cells.units) if row)
        times = self.stamps.read(column, heading, series, self._fractions(cells, layout))
        frame = cells.frame
        if (times == NEVER).any() or self._timeless:
            self._check_timeless(cells, layout, column, times)
            frame, times = frame[times > NEVER], times[times > NEVER]
        self._rows += len(times)
        self._tally.rows += len(times)
        return (self._wide if layout.name is None else self._long)(cells, layout, frame, times)

    def _fractions(self, cells: Cells, layout: Layout) -> Ints | None:
        """Each row's microseconds from a column of milliseconds."""
        if layout.milliseconds is None:
            return None
        text = cells.frame[layout.milliseconds].astype(str).str.replace(",", ".")
        extra = np.nan_to_num(pd.to_numeric(text, errors="coerce"), posinf=0, neginf=0)
        return np.asarray(np.rint(1000 * extra), np.int64)

    def _note_periods(self, cells: Cells, count: int | None) -> None:
        column = first_of(["period"], cells.header)
        if count and not (pd.to_numeric(cells.frame[column], errors="coerce") == count).any():
            self._tally.note(
                f"{self._label}: no day is whole, so it is a guess that a day has {count} periods."
            )

    def _check_timeless(self, cells: Cells, layout: Layout, column: pd.Series, times: Ints) -> None:
        last_good = np.flatnonzero(times > NEVER).max(initial=-1)
        if self._timeless and last_good >= 0:
            raise self._no_time()
        for at in np.flatnonzero(times == NEVER).tolist():
            row = [tidy(str(cell)) if pd.notna(cell) else "" for cell in cells.frame.iloc[at]]
            if row[layout.time[0]] == cells.header[layout.time[0]] != "":
                self._tally.skipped["repeated headers"] += 1
            elif any(row):
                text = str(column.iloc[at]) if pd.notna(column.iloc[at]) else ""
                self._timeless.append((f"{cells.where} {column.index[at]}", text))
                if at < last_good or len(self._timeless) > _MOST_FOOTER_LINES:
                    raise self._no_time()

    def _no_time(self) -> InputError:
        where, text = self._timeless[0]
        return InputError(
            f"{where}: {text[:40]!r} is not a date and time that can be read."
            " Write it like 2020-07-17T03:20:00Z, or in epoch seconds."
        )

    def _wide(self, cells: Cells, layout: Layout, frame: pd.DataFrame, times: Ints) -> Sheet:
        columns = [
            c for c in layout.others(len(cells.header)) if cells.header[c] or frame[c].notna().any()
        ]
        names = [cells.header[c] or f"column {c + 1}" for c in columns]
        read = [layout.day_rows or self._wanted(name) for name in names]
        if self._lenient:
            read = [ok and not _is_prose(frame[c]) for ok, c in zip(read, columns, strict=True)]
        kept = np.flatnonzero(read).tolist()
        found = numbers(
            _columns_of(frame, [columns[at] for at in kept]),
            [names[at] for at in kept],
            cells.where,
            cells.decimal,
            self._tally,
        )
        if layout.day_rows:
            periods = (times[:, None] + np.arange(len(columns)) * (DAY // len(columns))).ravel()
            return Sheet(
                [PurePath(self._label).name.partition(".")[0]], [""], periods, found.reshape(-1, 1)
            )
        values = found
        if len(kept) < len(columns):
            values = np.full((len(times), len(columns)), np.nan)
            values[:, kept] = found
        return Sheet(names, [cells.units[c] if cells.units else "" for c in columns], times, values)

    def _long(self, cells: Cells, layout: Layout, frame: pd.DataFrame, times: Ints) -> Sheet:
        for column in layout.others(len(cells.header)):
            self._tally.note(f"{self._label}: the column {cells.header[column]!r} is not used.")
        channel, tags = _distinct(frame[layout.name])
        names, units = [tidy(tag) for tag in tags], [""] * len(tags)
        if layout.unit is not None:
            # One tag may come in two units, so each pair is a channel.
            unit_of, spelt = _distinct(frame[layout.unit])
            channel, pairs = pd.factorize(channel * len(spelt) + unit_of)
            names, units = (
                [names[p // len(spelt)] for p in pairs],
                [tidy(spelt[p % len(spelt)]) for p in pairs],
            )
        read = np.array([self._wanted(name) for name in names], bool)[channel]
        values = np.full((len(times), 1), np.nan)
        values[read] = numbers(
            frame.loc[read, [layout.value]], ["value"], cells.where, cells.decimal, self._tally
        )
        if layout.quality is not None:
            codes, qualities = _distinct(frame[layout.quality])
            words = pd.Series(qualities, dtype=object)
            values[words.str.contains(_BAD_QUALITY, case=False).to_numpy(bool)[codes]] = BAD
            if words.str.fullmatch(r"[\d.]+").any():
                self._tally.note(f"{self._label}: numeric quality codes are not interpreted.")
        return Sheet(names, units, times, values, np.asarray(channel, np.int64))

    def finish(self) -> None:
        if self._timeless and not self._rows:
            raise self._no_time()
        if not self._rows:
            raise InputError(f"{self._label}: there are no rows below the header.")
        if self._timeless:
            self._tally.skipped["footer lines"] += len(self._timeless)
            self._tally.note(f"{self._timeless[0][0]}: skipped as a footer, since it has no time.")


def _distinct(column: pd.Series) -> tuple[Ints, list[str]]:
    """Each cell's place among the different ones, and those as text."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, [_as_name(cell) for cell in cells]


def _as_name(cell: object) -> str:
    """A cell as a tag's name. One empty cell turns a DataFrame's 12 into 12.0, which is undone."""
    if pd.isna(cell):
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _columns_of(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
    """Neighbours are taken as a slice, which is not copied."""
    if columns and columns[-1] - columns[0] == len(columns) - 1:
        return frame.iloc[:, columns[0] : columns[-1] + 1]
    return frame[columns]


def _is_prose(column: pd.Series) -> bool:
    if column.dtype.kind in "fiub":
        return False
    text = column.dropna().head(200).astype(str).str.strip()
    return bool(
        text.str.contains(r"\d").any()
        and not text.str.fullmatch(r"[-+(\u2212]?[\d., ']+\S{0,5}").any()
    )
