"""A file of sampled waveforms that no site describes: a COMTRADE record, or a table."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridsentry.arrays import Floats, Ints
from gridsentry.errors import InputError
from gridsentry.formats.recordings.comtrade import is_comtrade, read_comtrade
from gridsentry.formats.recordings.naming import split_unit
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.sources import read_sheets
from gridsentry.formats.text.tables import told_apart


@dataclass(frozen=True, eq=False)
class Waveforms:
    """A file's sampled channels.

    `values` is (times, channels), and the times rise. `frequency` is nominal, or 0.
    """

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
    times = record.times
    if (np.diff(times) <= 0).any():
        raise InputError(f"{path}: its samples are under 1 µs apart. Export it at a lower rate.")
    names = told_apart([channel.name for channel in record.channels])
    units, phases = [c.unit for c in record.channels], [c.phase for c in record.channels]
    return Waveforms(times, record.values, names, units, phases, record.frequency, record.notes)


def _read_table(path: Path) -> Waveforms:
    tally = Tally()
    sheets = list(read_sheets(path, None, ReadOptions(), tally))
    if not sheets or any(s.channel is not None or s.names != sheets[0].names for s in sheets):
        raise InputError(f"{path}: give a time column, and one column for each voltage.")
    if sheets[0].names[:1] == ["column 2"]:
        raise InputError(f"{path}: there is no header. Start with a line such as time,Va,Vb,Vc")
    times = np.concatenate([sheet.times for sheet in sheets])
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        raise InputError(
            f"{path}, row {back[0] + 2} of its data: the time is no later than the one before."
            " Sort the rows, and write times with enough digits to tell the samples apart."
        )
    values = np.concatenate([sheet.values for sheet in sheets])
    headings = [split_unit(name) for name in sheets[0].names]
    names = told_apart([name for name, _ in headings])
    units = [own or unit for own, (_, unit) in zip(sheets[0].units, headings, strict=True)]
    # Oscilloscopes count from the trigger, so their times start below zero.
    times -= min(int(times[0]), 0)
    notes = [note for note in tally.notes if "no stated start" not in note]
    return Waveforms(
        times,
        np.where(np.isinf(values), np.nan, values),
        names,
        units,
        [""] * len(names),
        0.0,
        notes,
    )
