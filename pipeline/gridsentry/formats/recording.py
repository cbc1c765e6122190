"""Recordings: a time column and a column per meter, or rows of time, id and value."""

import csv
import gzip
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError, did_you_mean, some_of
from gridsentry.formats.stamps import parse_stamps
from gridsentry.formats.tables import Table, column_key, guarded, name_key, read_table, tidy
from gridsentry.times import format_time

TIME_NAMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", "t", "utc")
_ID_NAMES = ("id", "meter", "tag")
_VALUE_NAMES = ("value", "reading")
_BAD_VALUE = re.compile(r"|-+|#?n/?a|nan|null|none|bad( input)?|no data|\?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Recording:
    """`values` is (times, a site's meters) with NaN for no reading, and the times rise.

    `notes` tells of anything in the files that was not used.
    """

    times: Ints
    values: Floats
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, rows: slice) -> "Recording":
        return Recording(self.times[rows], self.values[rows])

    def write_csv(self, path: Path, ids: Sequence[str]) -> None:
        """Gzipped, and the same bytes for the same readings."""
        with gzip.GzipFile(path, "wb", 1, mtime=0) as raw, io.TextIOWrapper(raw, "utf-8") as file:
            csv.writer(file, lineterminator="\n").writerow(["time", *map(guarded, ids)])
            row_format = ",%.7g" * len(ids) + "\n"
            for time, row in zip(self.times.tolist(), self.values, strict=True):
                file.write(format_time(time) + (row_format % tuple(row)).replace("nan", ""))


def read_recording(sources: Sequence[Path | pd.DataFrame], ids: Sequence[str]) -> Recording:
    """Merge files and DataFrames by time, with a column for each of `ids`."""
    notes: list[str] = []
    parts = [_read_one(source, ids, notes) for source in sources]
    times, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if (np.diff(times) <= 0).any():
        grouped = pd.DataFrame(values).groupby(times)
        if clashes := int((grouped.max() > grouped.min()).to_numpy().sum()):
            notes.append(
                f"{clashes} readings are given twice with other values; the first is used."
            )
        merged = grouped.first()
        times, values = merged.index.to_numpy(np.int64), merged.to_numpy(np.float64, copy=True)
    read = np.isfinite(values)
    if not read.any():
        raise InputError("The recording holds no readings: every value is empty.")
    values[~read] = np.nan
    if absent := [ids[meter] for meter in np.flatnonzero(~read.any(axis=0)).tolist()]:
        notes.append(f"The recording has no reading of {some_of(absent)}.")
    return Recording(times, np.ascontiguousarray(values), notes)


def _read_one(
    source: Path | pd.DataFrame, ids: Sequence[str], notes: list[str]
) -> tuple[Ints, Floats]:
    place = {name_key(name): position for position, name in enumerate(ids)}
    if isinstance(source, Path):
        table = read_table(source, lambda cells: _is_header(cells, place), notes)
        label, frame, row_word = str(source), table_cells(table), "line"
    else:
        timed = isinstance(source.index, pd.DatetimeIndex)
        frame = source.reset_index(names="time") if timed else source.reset_index(drop=True)
        label, frame, row_word = "The DataFrame", frame.rename(columns=str), "row"
    where = f"{label}, {row_word}"
    names = [column_key(name) for name in frame.columns]
    time_at = _first_of(names, TIME_NAMES) or 0
    id_at, value_at = _first_of(names, _ID_NAMES), _first_of(names, _VALUE_NAMES)
    if id_at is not None and value_at is not None:
        codes, tags = pd.factorize(frame.iloc[:, id_at].astype(str))
        meter = _match(list(tags), place, ids, label, notes)[codes]
        frame, meter = frame[meter >= 0], meter[meter >= 0]
        times = parse_stamps(frame.iloc[:, time_at], where)
        times, row = np.unique(times, return_inverse=True)
        values = np.full((len(times), len(ids)), np.nan)
        values[row[::-1], meter[::-1]] = column_numbers(frame.iloc[:, value_at], where)[::-1]
        return times, values

    others = [column for column in range(len(names)) if column != time_at]
    meters = _match([frame.columns[column] for column in others], place, ids, label, notes)
    if twice := [ids[m] for m, count in Counter(meters.tolist()).items() if m >= 0 and count > 1]:
        raise InputError(f"{label}: {some_of(twice)} heads more than one column. Keep one.")
    times = parse_stamps(frame.iloc[:, time_at], where)
    values = np.full((len(frame), len(ids)), np.nan)
    for column, position in zip(others, meters.tolist(), strict=True):
        if position >= 0:
            values[:, position] = column_numbers(frame.iloc[:, column], where)
    return times, values


def _is_header(cells: list[str], place: dict[str, int]) -> bool:
    known = (name_key(cell) in place or column_key(cell) in TIME_NAMES for cell in cells)
    return sum(map(bool, cells)) > 1 and any(known)


def _first_of(names: list[str], wanted: Sequence[str]) -> int | None:
    return next((names.index(name) for name in wanted if name in names), None)


def table_cells(table: Table) -> pd.DataFrame:
    """The rows that hold anything, indexed by line number."""
    width = len(table.header)
    comma = table.separator != "," and re.search(r"\d,\d", table.body[:100_000])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.StringIO(table.body),
                sep=table.separator,
                decimal="," if comma else ".",
                names=range(width + 1),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                dtype={0: str},
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        frame = None
    if frame is None or frame.pop(width).notna().any():
        line = next((line for line, row in table.rows() if any(row[width:])), table.first_line)
        raise InputError(
            f"{table.path}, line {line}: the row does not fit the header's {width} columns."
            " Look for a stray separator or quote."
        )
    frame.index += table.first_line
    remark = frame[0].str.startswith("#", na=False)
    frame = frame[~remark].dropna(how="all").set_axis(table.header, axis=1)
    if frame.empty:
        raise InputError(f"{table.path}: there are no rows below the header.")
    return frame


def _match(
    names: list[str], place: dict[str, int], ids: Sequence[str], label: str, notes: list[str]
) -> Ints:
    """Each name's position among the meters, or -1."""
    meters = np.array([place.get(name_key(name), -1) for name in names], np.int64)
    unknown = [name for name, meter in zip(names, meters, strict=True) if meter < 0 and name]
    if not (meters >= 0).any():
        raise InputError(
            f"{label}: nothing in it matches a meter of the site. It has"
            f" {some_of(unknown) or 'no named column'}; the site has {some_of(ids)}."
            " Head each column with its id from meters.csv."
        )
    if unknown:
        hint = did_you_mean(unknown[0], ids)
        notes.append(f"{label}: skipped {some_of(unknown)}, which the site does not list.{hint}")
    return meters


def column_numbers(column: pd.Series, where: str) -> Floats:
    if not pd.api.types.is_numeric_dtype(column):
        text = column.fillna("").astype(str).map(tidy)
        plain = text.str.replace("\u2212", "-").str.replace(",", ".")
        column = pd.to_numeric(plain, errors="coerce")
        wrong = column.isna() & ~text.str.fullmatch(_BAD_VALUE.pattern, case=False)
        # A comma beside decimal points, or before three digits only, may group thousands.
        grouped = text.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}")
        if text.str.contains(".", regex=False).any() or grouped.sum() == text.str.count(",").sum():
            wrong |= grouped
        if wrong.any():
            raise InputError(
                f"{where} {wrong.idxmax()}: {text[wrong].iloc[0][:40]!r} under {text.name!r} is not"
                " a plain number. Write it like 1234.5, or leave the cell empty."
            )
    numbers: Floats = column.to_numpy(np.float64, na_value=np.nan)
    return numbers
