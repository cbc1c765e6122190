"""A file of sampled waveforms that no site describes: a COMTRADE record, or a table."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError
from gridsentry.formats.comtrade import is_comtrade, read_comtrade
from gridsentry.formats.recording import TIME_NAMES, column_numbers, table_cells
from gridsentry.formats.stamps import parse_stamps
from gridsentry.formats.tables import column_key, read_table
from gridsentry.times import DAY, SECOND

_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_TICKS = {"s": SECOND, "sec": SECOND, "seconds": SECOND, "ms": 1000, "us": 1, "\u03bcs": 1}
# A larger number in the time column counts from 1970.
_LONGEST = 3650 * DAY // SECOND


@dataclass(frozen=True, eq=False)
class Waveforms:
    """`values` is (times, channels), and the times rise. `frequency` is nominal, or 0."""

    times: Ints
    values: Floats
    names: list[str]
    units: list[str]
    phases: list[str]
    frequency: float = 0.0
    notes: list[str] = field(default_factory=list)


def read_waveforms(path: Path) -> Waveforms:
    if not is_comtrade(path):
        return _read_table(path)
    record = read_comtrade(path)
    times = record.start + np.rint(record.seconds * SECOND).astype(np.int64)
    if (np.diff(times) <= 0).any():
        raise InputError(f"{path}: its samples are under 1 µs apart. Export it at a lower rate.")
    names = _distinct([channel.name for channel in record.channels])
    units, phases = [c.unit for c in record.channels], [c.phase for c in record.channels]
    return Waveforms(times, record.values, names, units, phases, record.frequency, record.notes)


def _distinct(names: list[str]) -> list[str]:
    """The second of a name gets " #2"."""
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct


def _read_table(path: Path) -> Waveforms:
    table = read_table(path, lambda cells: sum(map(bool, cells)) > 2 and any(map(_tick, cells)))
    frame, where = table_cells(table), f"{path}, line"
    if re.fullmatch(r"[-+\d.,:eETZ ]*", "".join(table.header)):
        raise InputError(f"{path}: there is no header. Start with a line such as time,Va,Vb,Vc")
    header, first = table.header, frame.iloc[0].fillna("").astype(str).str.strip(" -()[]").tolist()
    # Oscilloscopes put the units on a line of their own.
    if len(frame) > 1 and not re.search(r"\d", "".join(first)):
        header = [
            f"{n} ({unit})" if n and unit else n for n, unit in zip(header, first, strict=True)
        ]
        frame = frame.iloc[1:]
    time_at = next((at for at, name in enumerate(header) if _tick(name)), 0)
    times = _times(frame.iloc[:, time_at], _tick(header[time_at]) or SECOND, where)
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        raise InputError(
            f"{where} {frame.index[back[0] + 1]}: the time is no later than the one before. Sort"
            " the rows, and write times with enough digits to tell the samples apart."
        )
    headings, columns, notes = [], [], []
    for at, heading in enumerate(header):
        column = frame.iloc[:, at]
        if at == time_at or not heading:
            continue
        if column.notna().any() and not column.head(1000).astype(str).str.contains(r"\d").any():
            notes.append(f"{path}: skipped the column {heading!r}, which starts with no numbers.")
            continue
        headings.append(_name_and_unit(heading))
        columns.append(column_numbers(column, where))
    values = np.array(columns).reshape(len(columns), len(times)).T
    names, units = _distinct([name for name, _ in headings]), [unit for _, unit in headings]
    values = np.where(np.isfinite(values), values, np.nan)
    return Waveforms(times, values, names, units, [""] * len(names), 0.0, notes)


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Of a heading such as "Va (kV)". In "V(a)" the brackets hold no unit."""
    match = _WITH_UNIT.fullmatch(heading)
    return (match[1], match[2]) if match and match[1].upper() not in "UVI" else (heading, "")


def _tick(heading: str) -> int:
    """The microseconds in one unit of a time column, or 0 for any other column."""
    match = _WITH_UNIT.fullmatch(heading)
    key = column_key(f"{match[1]} {match[2]}" if match else heading)
    name, _, unit = key.rpartition("_")
    if key in (*TIME_NAMES, "seconds"):
        return SECOND
    return _TICKS.get(unit, 0) if name in TIME_NAMES else 0


def _times(column: pd.Series, tick: int, where: str) -> Ints:
    """Plain numbers count from any zero, and are put at the start of 1970."""
    text = column.fillna("").astype(str).str.strip().str.replace("\u2212", "-")
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    relative = np.abs(numbers) < _LONGEST * SECOND / tick
    if relative.mean() <= 0.5:
        return parse_stamps(column, where)
    if not relative.all():
        row = column.index[relative.argmin()]
        raise InputError(f"{where} {row}: {text[row][:40]!r} is not a time like the others.")
    times: Ints = np.rint((numbers - numbers[0]) * tick).astype(np.int64)
    return times
